"""`plot_decisions` on networks with pools, finite buffers and modes."""

import numpy as np
import plain
import pytest

from baselines import MaxWeight, plot_decisions

NETWORKS = plain.ROOT / "tests/networks"


def decisions(name, **options):
    """The legend's words for each cell of MaxWeight's panel, by row and column."""
    path = NETWORKS / f"{name}.yaml"
    figure = plot_decisions({"MaxWeight": MaxWeight(path)}, path, **options)
    legend = zip(figure.legends[0].get_patches(), figure.legends[0].texts, strict=True)
    words = {patch.get_facecolor()[:3]: text.get_text().strip() for patch, text in legend}
    return np.array([[words[tuple(cell)] for cell in row] for row in figure.axes[0].images[0].get_array()])


def test_one_queue_is_a_strip_that_counts_servers_up_to_the_capacity():
    assert decisions("impatient").tolist() == [["idle", "answer", *(f"{min(n, 5)} × answer" for n in range(2, 13))]]


def test_a_full_buffer_blocks():
    cells = decisions("blocking", max_queue=6)
    assert cells.shape == (3, 7)
    assert cells[:, 6].tolist() == ["cut", "cut + polish", "polish"]


def test_modes_are_held_where_asked():
    assert set(decisions("channels").flat) == {"idle"}  # both channels are down in their first state
    cells = decisions("channels", modes={"channel a": "low", "channel b": "high"})
    assert (cells[3, 5], cells[3, 7]) == ("send b", "send a")  # a packet of b counts twice


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("channels", ["--mode", "channel a=lo"], "Did you mean 'low'"),
        ("channels", ["--mode", "channel=low"], "Unknown observed mode 'channel'"),
        ("channels", ["--mode", "low"], "MODE=STATE"),
        ("pool", ["--mode", "sky=clear"], "There are none"),
        ("blocking", ["--queues", "raw", "--others", "3"], "'shelf', whose capacity is 2"),
    ],
)
def test_bad_choices_are_refused(cli, tmp_path, name, arguments, words):
    status, _, err = cli("regions", NETWORKS / f"{name}.yaml", *arguments, "--out", tmp_path / "r.png")
    assert status == 2
    assert words in err
