"""NequIP's options and shapes. tests/peer compares its numbers with SevenNet's own code."""

import pytest
from torchmlip import MLIPError
from torchmlip.models.nequip.irreps import layer_shapes
from torchmlip.models.registry import resolve_options


def options_of(**given):
    return resolve_options({"architecture": "nequip", **given})


@pytest.mark.parametrize(
    ("given", "channels", "l_max"),
    [
        ({}, [32, 16, 16], 2),
        ({"channels": 8}, [8, 8, 8], 2),
        ({"channels": 8, "hidden_l": 1}, [8, 8], 1),
        ({"hidden_l": 3}, [32, 16, 16, 16], 3),
        ({"channels": [8, 4], "l_max": 3}, [8, 4], 3),
    ],
)
def test_the_spellings_of_the_channels(given, channels, l_max):
    options = options_of(**given)
    assert (options.channels, options.l_max) == (channels, l_max)
    assert resolve_options(options.model_dump()).model_dump() == options.model_dump()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"channels": [8, 4], "hidden_l": 2}, "channels ends at degree 1"),
        ({"l_max": 1}, "exceeds l_max"),
        ({"channels": []}, "model.channels"),
        ({"channels": "wide"}, "model.channels"),
        ({"hidden_l": 9}, "model.hidden_l"),
        ({"parity": False, "pseudo_tensors": True}, "needs parity"),
        ({"envelope": "xplor", "switch_width": 5}, "below the cutoff"),
    ],
)
def test_mistakes_are_explained(given, message):
    with pytest.raises(MLIPError, match=message):
        options_of(**given)


def test_a_papers_recipe_is_refused():
    with pytest.raises(MLIPError, match=r"Remove training\.recipe"):
        options_of().paper_recipe()


def path_counts(**given):
    return [sum(len(x.paths) for x in shape.sources) for shape in layer_shapes(options_of(**given))]


def test_parity_takes_the_odd_paths_out_of_sevennets():
    assert path_counts(preset="paper") == [3, 15, 15, 15, 3]
    assert path_counts(preset="paper", parity=True) == [3, 11, 11, 11, 3]


def test_pseudo_tensors_exist_only_where_they_can_reach_the_energy():
    shapes = layer_shapes(options_of(pseudo_tensors=True, hidden_l=1, layers=6))
    pseudo_degrees = [[x.degree for x in shape.outputs if x.is_pseudo] for shape in shapes]
    assert pseudo_degrees == [[], [1], [0, 1], [1], [], []]
