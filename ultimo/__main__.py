from ultimo.cli.app import main

main()
