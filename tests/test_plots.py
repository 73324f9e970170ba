import io

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from tests.support import block, chain_rows, close, nonnegative, table_of
from torchtt import DimensionTree, bases, fit_l2, plots


def test_tree_and_history_show_the_fit():
    model = fit_l2(chain_rows(2000, 3)[0])
    figure = plots.plot_tree(model, ["$a^", r"$\b$", "c"])
    figure.savefig(io.BytesIO())
    assert [text.get_text() for text in figure.axes[0].texts] == [str(rank) for rank in model.ranks.values()]
    close(plots.plot_history(model).axes[0].lines[0].get_ydata(), [record.train_risk for record in model.history])
    assert not plots.plot_tree(DimensionTree.linear(1000)).axes[0].texts


def test_a_tree_of_200_variables_has_every_name_and_rank_without_overlap():
    model = nonnegative([bases.Categorical(2)] * 200, DimensionTree.random(200, arity=4))
    figure = plots.plot_tree(model, [f"name {variable}" for variable in range(200)])
    figure.draw_without_rendering()
    texts = figure.axes[0].texts
    assert [text.get_text() for text in texts[:-200]] == [str(rank) for rank in model.ranks.values()]
    places = figure.axes[0].transData.transform([text.get_position() for text in texts[-200:]])
    assert pdist(places).min() > texts[-1].get_fontsize() * figure.dpi / 72
    assert figure.get_size_inches().max() < 14


def test_marginals_show_the_models_masses():
    model = nonnegative([bases.Categorical(3), bases.Categorical(4)])
    table = table_of(model)
    first, pair, _ = plots.plot_marginals(model, model.sample(50, seed=0), variables=[1, 0]).axes
    close(first.patches[1].get_data().values, table.sum(0))
    close(np.asarray(pair.collections[0].get_array()) ** 2, table / table.max())


def test_blocks_and_bad_requests():
    model = nonnegative([block(2)] * 2 + [bases.Spline(0, 1)])
    assert len(plots.plot_marginals(model).axes) == 6
    with pytest.raises(ValueError, match="3 variables but 1 names"):
        plots.plot_tree(model, ["a"])
    with pytest.raises(ValueError, match="no history"):
        plots.plot_history(model)
