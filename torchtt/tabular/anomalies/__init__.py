"""How odd a row is, and which of its cells make it so.

A density's least likely rows are not the oddest ones: point masses and narrow peaks swamp its value. So rows are scored
by a smooth summary of their own. `embedding` places them in a space where distances are on the columns' own scales,
`covers` fits small normal laws to the training rows there, and `calibration` turns the result into a probability.
`detector` joins the three with `novelty`, which weighs new categories and broken relations. `surprise` asks the exact
density about each cell.
"""

from torchtt.tabular.anomalies.detector import Detector, RowSample
from torchtt.tabular.anomalies.surprise import Explanation, cell_surprises, expected_values

__all__ = ["Detector", "Explanation", "RowSample", "cell_surprises", "expected_values"]
