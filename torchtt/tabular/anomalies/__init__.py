"""How odd a row is, and which of its cells make it so.

The anomaly score does not come from the table's density, whose point masses and narrow peaks would swamp it. It comes
from separate Gaussian mixtures. `embedding` makes points of the rows, `mixture` gives each point an energy, and
`calibration` turns that into a p-value. `detector` joins the three with `novelty`, which weighs new categories and
broken relations. Only `surprise`, which judges single cells, asks the density.
"""

from torchtt.tabular.anomalies.detector import Detector, RowSample
from torchtt.tabular.anomalies.surprise import Explanation, cell_surprises, expected_values

__all__ = ["Detector", "Explanation", "RowSample", "cell_surprises", "expected_values"]
