from evmill.cli.main import main

main()
