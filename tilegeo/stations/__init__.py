"""What real gravity stations need beyond the textbook: their heights, their surveys, blunders and a
varying field.
"""
