from tilegeo.cli import main

main()
