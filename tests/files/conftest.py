import pytest

from jaxchaos import read_series


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file. In text, ¶ ends a line too."""

    def read(content, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(
            content.replace("¶", "\n").encode() if isinstance(content, str) else content
        )
        return read_series(path, **options)

    return read
