"""Where pickles from the first release look for their estimators. Nothing else belongs here."""

import sys

from gpuvar.forests import registry

globals().update({name: registry.public(name) for name in registry.HOMES})
sys.modules[f"{__name__}.forest"] = sys.modules[f"{__name__}.bagging"] = sys.modules[__name__]
