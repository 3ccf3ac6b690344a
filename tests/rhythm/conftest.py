import pytest

from ppia.lab.rhythm.invented import Typist


@pytest.fixture(scope="package")
def keystroke_file(tmp_path_factory):
    """Writes a file of invented typists, with two sessions each."""

    def write(seeds, keys=700):
        rows = ["user,session,key,press,release"]
        for seed in seeds:
            for number, key in enumerate(Typist(seed).keys(2 * keys)):
                rows.append(f"u{seed},{number // keys},{key.code},{key.press // 1000},{key.release // 1000}")
        path = tmp_path_factory.mktemp("keys") / "keys.csv"
        path.write_text("\n".join(rows) + "\n")
        return path

    return write
