"""What `make demo` and `make psql` run."""

import os
import re
import sys
import tempfile

from sandbox.installation import PROJECT
from tests.operations.support import run


def test_the_demo_names_the_leaker_offers_a_prompt_and_cleans_up():
    with tempfile.TemporaryDirectory() as scratch:
        os.chmod(scratch, 0o755)
        typed = "SELECT 'accused: ' || string_agg(recipient, ', ') FROM dpfp.accusations;"
        command = [sys.executable, "-m", "sandbox.demo", "--prompt"]
        output = run(*command, input=typed, cwd=PROJECT, env=os.environ | {"TMPDIR": scratch})
        assert re.search(r"^ sp_42 +\| nursery ", output, re.MULTILINE)
        assert re.search(r"accused: sp_42$", output, re.MULTILINE)
        assert os.listdir(scratch) == []
