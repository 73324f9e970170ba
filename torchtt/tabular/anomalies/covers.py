"""The path and the name by which released pickles know `mixture.SmoothedMixture`."""

from torchtt.tabular.anomalies.mixture import SmoothedMixture

Cover = SmoothedMixture
