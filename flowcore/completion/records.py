"""What a completion tells the run record and the report. All of it is plain JSON."""

from typing import Any, NotRequired, TypedDict


class ChoiceRecord(TypedDict):
    """A `Choice`."""

    chosen: str
    scores: dict[str, float | None]
    weights: dict[str, float]
    convergence: dict[str, list[float | None]]


class SelectionRecord(TypedDict):
    """A choice among the candidates of a sweep."""

    by: str
    candidates: list[dict[str, Any]]
    curves: dict[str, Any]
    index: int
    chosen: dict[str, Any]
    warning: NotRequired[str]
    windows: NotRequired[list[int]]
    """Those on which it was made, if once for the survey."""
    refined: NotRequired[dict[str, Any]]


class Assessment(TypedDict):
    """How well one window was filled. Energies are in the data's units."""

    withheld: int
    holdout: list[float]
    """The energy of the withheld traces, and of what was missed of them."""
    expected: list[float]
    """That of their signal without its noise, and of the error in as many made traces."""
    lost: float
    """That of the signal which denoising removes from as many recorded traces."""
    spectra: list[list[float]]
    """By octave, the mean power of the denoised recorded traces, and of the made ones."""


class WindowRecord(TypedDict):
    index: int
    box: list[list[int]]
    traces: int
    erratic: int
    """How many of them were dropped or turned down."""
    notes: dict[str, Any]
    """The solver's own, of any shape."""
    choices: list[ChoiceRecord]
    selections: list[SelectionRecord]
    convergence: list[list[float | None]]
    holdout: list[float] | None
    """The energy of the withheld traces, and of the error in predicting them."""
    holdout_db: NotRequired[float]
    assessment: NotRequired[Assessment]
    failed: NotRequired[str]
    seconds: dict[str, float]
    resumed: bool
    completion: NotRequired[int]
    """Which `complete` of the flow it belongs to, from 0."""
