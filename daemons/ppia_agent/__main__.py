from ppia_agent.cli import main

main()
