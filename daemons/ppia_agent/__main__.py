"""`ppia-agent`. The keyboard reader is started from here, so that its process loads nothing of the agent's."""

import importlib
import sys

from ppia.service.process import restart_with_wiped_memory


def main() -> None:
    if sys.argv[1:2] in (["run"], ["keyboard"]):
        restart_with_wiped_memory()
    importlib.import_module("ppia_reader.cli" if sys.argv[1:2] == ["keyboard"] else "ppia_agent.cli").main()


if __name__ == "__main__":
    main()
