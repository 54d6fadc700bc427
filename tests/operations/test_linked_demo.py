"""The second half of `make demo`."""

import re
import sys

from sandbox.installation import PROJECT
from tests.operations.support import run


def test_the_demo_shares_a_linked_database_corrects_an_answer_and_traces_a_join():
    typed = "\\c hospital\nSELECT 'accused: ' || string_agg(DISTINCT recipient, ', ') FROM dpfp.accusations;"
    output = run(sys.executable, "-m", "sandbox.demo", "--prompt", input=typed, cwd=PROJECT)
    assert output.index("nursery_sp_42") < output.index("dpfp_clinic_insurer")
    assert re.search(r"^ stay +\| patient_id +\| link ", output, re.MULTILINE)
    assert re.search(r"^ patient +\| smoker +\| weighted ", output, re.MULTILINE)
    assert re.search(r"accused: insurer$", output, re.MULTILINE)

    # The demo's secret is random, so the margin is six standard errors.
    plain = float(re.search(r"^ plain *\n-+\n(.*)", output, re.MULTILINE)[1])
    estimate, error = map(float, re.search(r"smoker=true \|(.*)\|(.*)", output).groups())
    assert abs(estimate - 12) < 6 * error
    assert plain < estimate
