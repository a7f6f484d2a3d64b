"""Write tests/fixtures/pyfixest.json. From the root: python -m tools.pyfixest_reference"""

import json
from pathlib import Path

import pyfixest

from tests.data import unbalanced_panel

CASES = {"feols": "y", "fepois": "count"}
ERRORS = {"iid": "iid", "HC1": "hetero", "firm": {"CRV1": "firm"}, "city": {"CRV1": "city"}}

found = {}
for name, response in CASES.items():
    for label, vcov in ERRORS.items():
        fit = getattr(pyfixest, name)(
            f"{response} ~ x1 + x2 + x3 + z | firm + year", unbalanced_panel(), vcov=vcov
        )
        found[f"{name} {label}"] = {
            "coef": fit.coef().tolist(),
            "se": fit.se().tolist(),
            "rows": len(fit.resid()),
        }
Path("tests/fixtures/pyfixest.json").write_text(json.dumps(found, indent=1) + "\n")
