from chainfit.cli.main import main

main()
