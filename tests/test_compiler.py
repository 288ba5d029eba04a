import pytest

from feglio import InputError
from feglio.compiler import require_compiler


def test_a_missing_compiler_is_named_with_its_mend(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(InputError, match=r"no C compiler: no-such-compiler.*install"):
        require_compiler()
