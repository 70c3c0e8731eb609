"""Every real case and every job with a known truth, with all defaults, beside the strongest free
rival.
"""
