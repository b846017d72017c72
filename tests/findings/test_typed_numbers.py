"""Covariates and event times, as spreadsheets and people write them in a cohort's list."""

from types import SimpleNamespace

import pytest

from avmpi.core.errors import InputError
from avmpi.findings.covariates import covariate_design, with_covariates
from avmpi.findings.events import events_of
from avmpi.findings.trial import Trial, Visit
from tests.findings.known import cohort_of


def as_covariate(cells):
    visits = [Visit(str(i), str(i), "", None, None, {"value": cell}) for i, cell in enumerate(cells)]
    trial = Trial(subject="", levels=[], visits=visits, response=None, fewest_patients=1, informed=[], change_sizes=[])
    return covariate_design(with_covariates(trial, ["value"])[1], visits).ravel().tolist()


def as_event_times(cells):
    cohort = cohort_of([(None, {"value": cell}) for cell in cells])
    find = events_of(cohort, "value", None, [], [])
    return [find(record, SimpleNamespace(clock=None))[0] for record in cohort.records]


@pytest.mark.parametrize("read", [as_covariate, as_event_times])
@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,250", "980.5", "12,500.25"], [1250, 980.5, 12500.25]),
        (["1.250", "980,5", "12.500,25"], [1250, 980.5, 12500.25]),
        (["1,250.5e3", "980.5", "2"], [1_250_500, 980.5, 2]),
        (["1\xa0250", "980", "12 500"], [1250, 980, 12500]),
        (["1,125", "0,875", "2"], [1.125, 0.875, 2]),
        (["1.125", "0.9", "2"], [1.125, 0.9, 2]),
        (["1.125", "1.250", "2.000"], [1.125, 1.25, 2]),
        (["71,5", "64.5", "\uff18\uff10", "1.2E+02"], [71.5, 64.5, 80, 120]),
    ],
)
def test_the_whole_column_shows_what_a_comma_or_a_point_means(read, cells, numbers):
    assert read(cells) == numbers


@pytest.mark.parametrize("read", [as_covariate, as_event_times])
@pytest.mark.parametrize("cells", [["980", "1,250", "2,400"], ["980", "1.250", "2.400"], ["1,5", "1.250", "2.5"]])
def test_a_mark_that_may_be_decimal_or_thousands_is_refused(read, cells):
    with pytest.raises(InputError, match=f"value is '{cells[1]}' for 1.*decimals or thousands"):
        read(cells)


def test_a_typographic_minus_does_not_turn_numbers_into_categories():
    assert as_covariate(["\N{MINUS SIGN}1.5", "0.5", "\N{MINUS SIGN}2"]) == [-1.5, 0.5, -2]
