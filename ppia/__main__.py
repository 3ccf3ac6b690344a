from ppia.cli import main

main()
