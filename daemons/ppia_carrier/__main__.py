from ppia_carrier.cli import main

main()
