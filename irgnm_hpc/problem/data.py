"""What was measured, where, and how well."""

from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..errors import (
    SPLIT_COMPLEX,
    InputError,
    as_number,
    as_whole,
    require_one_of,
    require_positive,
    require_type,
    settle_numbers,
    shown,
)
from ..geometry import REMOTE, distinct_rows
from ..method.correlation import Correlation, stated_correlation
from ..parallel import Array
from .additions import added
from .dates import unix_seconds
from .user_code import require_function


def _as_array(values: Any) -> Array | None:
    """Real numbers, with NaN for masked ones. None if they are something else."""
    try:
        if isinstance(values, ufl.core.expr.Expr):
            return values.values() if values.ufl_shape else np.array(as_number("", values))
        if values is None or np.iscomplexobj(values):
            return None
        return (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.array(values, dtype=float)
        )
    except (TypeError, ValueError, AttributeError, OverflowError):
        return None


def _count(*columns: Any) -> int:
    return max(1 if numbers is None else numbers.size for numbers in map(_as_array, columns))


def _per_reading(name: str, values: ArrayLike, count: int, kind: type) -> Array:
    numbers = _as_array(values)
    if numbers is None or numbers.shape not in ((), (1,), (count,)):
        raise InputError(f"{name} must be one number, or one for each of the {count} readings, not {shown(values)}.")
    if kind is int and not np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)):
        raise InputError(f"{name} must hold whole numbers.")
    return np.broadcast_to(numbers, (count,)).astype(kind)


def _coordinates(given: ArrayLike, who: str, row: str) -> Array:
    numbers = _as_array(given)
    if numbers is not None and numbers.ndim == 1:
        return numbers[:, None]
    if numbers is None or numbers.ndim != 2:
        raise InputError(
            f"{who} need an array with one row per {row} and one column per coordinate, not {shown(given)}."
        )
    return numbers


Quantity = str | Callable[..., Any]


def quantity_name(quantity: Quantity) -> str:
    return quantity if isinstance(quantity, str) else getattr(getattr(quantity, "func", quantity), "__name__", "given")


def _checked(quantity: Quantity) -> Quantity:
    if not isinstance(quantity, str):
        require_function("quantity", quantity, 'a function of q and u, "parameter", or the name of a parameter')
    return quantity


class Points:
    """Values of the state, or of another quantity, at points.

    Args:
        coordinates: A row for each reading, and a column for each axis. In one dimension a flat array will do.
        component: Which of the state's scalar components is read, counted from 0: one number, or one for each reading.
        experiment: In which experiment, likewise.
        quantity: What is read in place of the state: `"parameter"`, the name of one of several parameters, or a
            function of `q` and `u` that returns a UFL expression. That gets the model's options and the time `t` if it
            has arguments of their names, and `component` then counts its own entries.
    """

    quantity: Quantity | None = None  # no attribute of an instance without one, whose stored fingerprint has none

    def __init__(
        self,
        coordinates: ArrayLike,
        *,
        component: ArrayLike = 0,
        experiment: ArrayLike = 0,
        quantity: Quantity | None = None,
    ) -> None:
        if quantity is not None:
            self.quantity = _checked(quantity)
        self.coordinates = _coordinates(coordinates, "Points", "reading")
        self.component = _per_reading("component", component, len(self), int)
        self.experiment = _per_reading("experiment", experiment, len(self), int)

    def __len__(self) -> int:
        return len(self.coordinates)


class Means:
    """Means of the state, or of another quantity, over tagged parts of the mesh.

    Args:
        tags: One for each reading.
        over: `"region"` for tags of cells, `"boundary"` for tags of facets.
        component: Which of the state's scalar components is read, counted from 0: one number, or one for each reading.
        experiment: In which experiment, likewise.
        quantity: What is read in place of the state, as for `Points`.
    """

    quantity: Quantity | None = None

    def __init__(
        self,
        tags: ArrayLike,
        *,
        over: str = "region",
        component: ArrayLike = 0,
        experiment: ArrayLike = 0,
        quantity: Quantity | None = None,
    ) -> None:
        if quantity is not None:
            self.quantity = _checked(quantity)
        if not isinstance(over, str) or over not in ("region", "boundary"):
            raise InputError(f'Means are taken over "region" or "boundary", not {shown(over)}.')
        self.over = over
        self.tags = _per_reading("tags", tags, _count(tags), int)
        self.component = _per_reading("component", component, len(self), int)
        self.experiment = _per_reading("experiment", experiment, len(self), int)

    def __len__(self) -> int:
        return len(self.tags)


class Integrals:
    """Readings of one integral, such as a flux or a force.

    Args:
        quantity: A function of `q` and `u` that returns it as a UFL form. It gets the model's options and the time `t`
            if it has arguments of their names.
        count: The number of readings, as at several times. By default one for each entry of `experiment`.
        experiment: In which experiment: one number, or one for each reading.
    """

    def __init__(self, quantity: Callable[..., Any], count: int | None = None, *, experiment: ArrayLike = 0) -> None:
        require_function("quantity", quantity, "a function of q and u that returns an integral")
        count = _count(experiment) if count is None else as_whole("count", count)
        self.quantity, self.experiment = quantity, _per_reading("experiment", experiment, count, int)
        self.component = np.zeros(count, int)

    def __len__(self) -> int:
        return len(self.experiment)


class Electrodes:
    """Voltages between electrodes. Each is a boundary tag, or a point if `positions` are given. The other arguments are
    one number, or one for each reading.

    Args:
        a: Where the current enters, evenly.
        b: Where it leaves.
        m: The reading is the mean of u here,
        n: less its mean here.
        current: Its strength.
        positions: A row of coordinates for each electrode. a, b, m and n then number these rows from 0, and a b or an n
            of -1 is infinitely far away.
    """

    quantity = None
    positions: Array | None = None  # no attribute of an instance without them, whose stored fingerprint has none

    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike,
        m: ArrayLike,
        n: ArrayLike,
        *,
        current: ArrayLike = 1.0,
        positions: ArrayLike | None = None,
    ) -> None:
        count = _count(a, b, m, n) if _count(a) else 0
        self.a, self.b, self.m, self.n = (
            _per_reading(name, tags, count, int) for name, tags in zip("abmn", (a, b, m, n), strict=True)
        )
        self.current = _per_reading("current", current, count, float)
        if positions is not None:
            self.positions = _coordinates(positions, "The electrodes' positions", "electrode")
            for name, lowest in zip("abmn", (0, REMOTE, 0, REMOTE), strict=True):
                if not np.isin(getattr(self, name), range(lowest, len(self.positions))).all():
                    raise InputError(f"{name} must number the positions, from {lowest} to {len(self.positions) - 1}.")

    def __len__(self) -> int:
        return len(self.a)

    @property
    def abmn(self) -> Array:
        """The four electrodes of each reading, as a row."""
        return np.column_stack([self.a, self.b, self.m, self.n])


Sensors = Points | Means | Integrals | Electrodes


class PointTerms(NamedTuple):
    """Term i adds `weights[i]` times the state at `coordinates[i]` to the group's reading number `readings[i]`."""

    readings: Array
    coordinates: Array
    weights: Array


def point_terms(group: Sensors) -> PointTerms | None:
    """A group's readings as sums of point values, or None if it reads no points."""
    if isinstance(group, Points):
        return PointTerms(np.arange(len(group)), group.coordinates, np.ones(len(group)))
    if isinstance(group, Electrodes) and group.positions is not None:
        readings, roles = np.nonzero(group.abmn != REMOTE)  # the current's electrodes are located too, and read nothing
        return PointTerms(readings, group.positions[group.abmn[readings, roles]], np.array([0.0, 0, 1, -1])[roles])
    return None


def _weights(key: str, given: Any) -> Array:
    numbers = _as_array(given)
    if numbers is None or numbers.ndim != 1 or not (np.isfinite(numbers).all() and numbers.any()):
        raise InputError(f"{key} must be a list of finite weights, not all of them zero, and not {shown(given)}.")
    return numbers


def noise_kind(noise: str | None, has_sigma: bool, delta: float | None) -> str:
    """`noise` with its default filled in."""
    noise = ("known" if has_sigma else "estimate") if noise is None else noise
    require_one_of("data.noise", noise, ("known", "estimate"))
    if noise == "known" and not has_sigma:
        raise InputError('data.noise is "known", but sigma is missing. Give the standard deviation of the noise.')
    if noise == "estimate" and delta is not None:
        raise InputError("data.delta states the noise level, which is to be estimated here. Give sigma, or remove it.")
    return noise


@dataclass(frozen=True, eq=False)
class Data:
    """Readings and their noise. Every rank holds all of them.

    Args:
        sensors: `Points`, `Means`, `Integrals` or `Electrodes`, or a list of those, whose readings follow one another.
        values: One number for each reading.
        sigma: The standard deviation of the noise: one number, or one for each reading.
        reference: The same readings of the body in a known state, the prior. F(q) - F(q0) is then fitted to `values -
            reference`, which cancels much of the model's error.
        transform: Maps each reading of the state itself to the measured one, in UFL, as `firedrake.ln` does.
        delta: The norm of the noise in units of sigma. By default what Gaussian noise gives.
        source: The name of the data's file, for messages.
        lines: Each reading's line in that file.
        noise: `"known"`, or `"estimate"`: the sigmas are then only weights, and the run finds their common factor. That
            is the default if there is no sigma.
        times: When each reading was taken, in a time-dependent problem, as a number on the clock of `t`,
            or as a date if the problem starts at one.
        offsets: Fit a constant that is added to the readings: one for each `"experiment"` and component, as for a state
            whose level is free, or one for each `"sensor"`.
        compare: The scale on which computed and measured values are compared, in UFL. With `firedrake.ln` the misfit is
            of logarithms. The values and sigma stay in their own units, and sigma is carried over by the slope.
        noise_floor: The least factor on sigma that an estimated noise level may have.
        combination: A weight for each experiment. Every reading is then taken in all of them, and is the weighted sum.
        finer_combinations: If that sum stands for an integral: a list of ever more accurate ones. The final check takes
            the next, and the run moves on to it if it makes a difference.
        correlation: Of the errors. `"estimate"` finds one where the residuals show any, and `"none"` takes them to be
            independent. Or state it, as `{"length": 400, "white": 0.1}`, with `length` in space, `time` in time, and
            the share of the variance that is `white`.
        covariance: The errors' covariance matrix, in place of `sigma` and `correlation`.
        suspects: What becomes of a sensor, electrode or experiment that the others contradict: `"weigh_down"`, or
            `"keep"`, which only names it.
        names: What to call those: under `"electrode"` and `"experiment"` a list by number, and under `"sensor"` one
            name for each reading.
    """

    sensors: Sensors | Sequence[Sensors]
    values: Any
    sigma: Any = None
    _: KW_ONLY
    reference: Any = None
    transform: Callable[[Any], Any] | None = None
    delta: float | None = None
    source: str | None = None
    lines: Any = None
    noise: str | None = None
    times: Any = added(None)
    offsets: str | None = added(None)
    compare: Callable[[Any], Any] | None = added(None)
    noise_floor: float | None = added(None)
    combination: Any = added(None)
    finer_combinations: Any = added(None)
    correlation: Any = added("estimate")
    covariance: Any = added(None)
    suspects: str = added("weigh_down")
    names: Mapping[str, Sequence[str | None]] | None = added(None)
    dated = False  # whether the times were given as dates, and are now Unix seconds

    def __post_init__(self) -> None:
        if isinstance(self.sensors, Iterator | ValuesView):
            object.__setattr__(self, "sensors", tuple(self.sensors))
        wanted = "Points(coordinates), Means(tags), Integrals(quantity), Electrodes(a, b, m, n) or a list of those"
        for group in self.sensors if isinstance(self.sensors, Sequence | set) else [self.sensors]:
            require_type("The sensors", group, Sensors, wanted)
        if not len(self):
            raise InputError(f"{self.source or 'The data'}: there are no readings.")
        if isinstance(self.values, np.ndarray | list | tuple) and np.iscomplexobj(self.values):
            raise InputError(f"The values are complex. {SPLIT_COMPLEX}")
        if (values := _as_array(self.values)) is None:
            raise InputError(f"The values must be an array of real numbers, not {shown(self.values)}.")
        if values.shape != (len(self),):
            raise InputError(f"There are {len(self)} sensors, but the values have shape {values.shape}.")
        if self.lines is not None:
            object.__setattr__(self, "lines", _per_reading("lines", self.lines, len(self), int))
        for name in ("transform", "compare"):
            if getattr(self, name) is not None:
                require_function(f"data.{name}", getattr(self, name), "a function of one reading, such as firedrake.ln")
        self._settle_dates()
        self._settle_errors()
        for name in ("values", "sigma", "reference", "times"):
            if getattr(self, name) is not None:
                numbers = _per_reading(name, getattr(self, name), len(self), float)
                self.refuse(~np.isfinite(numbers), f"{name} must be finite. Correct or remove the reading.")
                object.__setattr__(self, name, numbers)
        object.__setattr__(self, "noise", noise_kind(self.noise, self.sigma is not None, self.delta))
        if self.sigma is None:
            object.__setattr__(self, "sigma", np.ones(len(self)))
        self.refuse(self.sigma <= 0, "sigma must be positive. Give the standard deviation of the noise.")
        settle_numbers(self, "data", optional=("delta", "noise_floor"))
        require_positive("delta", self.delta)
        require_positive("data.noise_floor", self.noise_floor)
        self._settle_combinations()
        if self.offsets is not None:
            require_one_of("data.offsets", self.offsets, ("experiment", "sensor"))
            if self.offset_numbers.max() + 1 == len(self):
                raise InputError(f"data.offsets gives each {self.offsets} an offset, which would fit its only reading.")

    def _settle_dates(self) -> None:
        """The problem counts them from its start."""
        if (seconds := unix_seconds(self.times)) is not None:
            object.__setattr__(self, "times", seconds)
            object.__setattr__(self, "dated", True)
        elif getattr(getattr(self.times, "dtype", None), "kind", "") == "m":
            object.__setattr__(self, "times", np.asarray(self.times) / np.timedelta64(1, "s"))

    def _settle_errors(self) -> None:
        require_one_of("data.suspects", self.suspects, ("weigh_down", "keep"))
        object.__setattr__(self, "correlation", correlation := stated_correlation(self.correlation))
        if isinstance(correlation, Correlation) and correlation.time and self.times is None:
            raise InputError("data.correlation has a time, but the readings have none.")
        if self.names is not None:
            require_type("names", self.names, Mapping, 'a mapping such as {"sensor": [...]}')
            if len(self.names.get("sensor", self)) != len(self):
                raise InputError(f'names["sensor"] must have a name for each of the {len(self)} readings.')
        if self.covariance is None:
            return
        matrix = _as_array(self.covariance.toarray() if hasattr(self.covariance, "toarray") else self.covariance)
        if matrix is None or matrix.shape != (len(self),) * 2 or not np.isfinite(matrix).all():
            raise InputError(f"The covariance must be a matrix of {len(self)} by {len(self)} finite numbers.")
        self.refuse(matrix.diagonal() <= 0, "the covariance must have a positive diagonal.")
        sigma = np.sqrt(matrix.diagonal())
        if np.abs((matrix - matrix.T) / np.outer(sigma, sigma)).max() > 1e-6:
            raise InputError("The covariance must be symmetric.")
        other_sigma = self.sigma is not None and not np.allclose(
            _per_reading("sigma", self.sigma, len(self), float) / sigma, 1
        )
        if other_sigma or isinstance(correlation, Correlation):
            raise InputError("The covariance states both sigma and the correlation. Leave those out.")
        object.__setattr__(self, "covariance", matrix)
        object.__setattr__(self, "sigma", sigma)

    def _settle_combinations(self) -> None:
        if self.combination is not None:
            object.__setattr__(self, "combination", _weights("data.combination", self.combination))
            if any(np.any(getattr(group, "experiment", 0)) for group in self.groups):
                raise InputError("data.combination takes each reading in all experiments, so none can name its own.")
        if (finer := self.finer_combinations) is not None:
            require_type("data.finer_combinations", finer, list | tuple | np.ndarray, "a list of lists of weights")
            if self.combination is None:
                raise InputError("data.finer_combinations needs data.combination, the one to start from.")
            finer = tuple(_weights("data.finer_combinations (each entry)", own) for own in finer)
            object.__setattr__(self, "finer_combinations", finer)

    @property
    def combinations(self) -> tuple[Array, ...]:
        """From the roughest to the finest."""
        return () if self.combination is None else (self.combination, *(self.finer_combinations or ()))

    @property
    def has_point_electrodes(self) -> bool:
        return any(isinstance(group, Electrodes) and group.positions is not None for group in self.groups)

    @property
    def of_state(self) -> Array:
        """Which readings are of the state itself, and of no other quantity."""
        return np.repeat([group.quantity is None for group in self.groups], list(map(len, self.groups)))

    @property
    def series_numbers(self) -> Array:
        """For each reading, a number that it shares with those that differ only in their time."""
        return self._numbered(lambda name: True)

    @property
    def sensor_numbers(self) -> Array:
        """And one that it shares with those of the same sensor, in whichever experiment."""
        return self._numbered(lambda name: name not in ("experiment", "a", "b", "current"))

    @property
    def offset_numbers(self) -> Array:
        """For each reading, which of the fitted offsets it has."""
        if self.offsets == "sensor":
            return self.sensor_numbers
        return self._numbered(lambda name: name in ("experiment", "component"))

    def _numbered(self, counts: Callable[[str], bool]) -> Array:
        """Equal numbers for readings that agree in the columns whose names count, in the order of first use."""
        kinds: dict[Any, list[Array]] = {}  # each reading's number, and then its columns
        first = 0
        for group in self.groups:
            columns = {name: own for name, own in vars(group).items() if isinstance(own, np.ndarray) and counts(name)}
            columns.pop("positions", None)
            kind = tuple(columns), getattr(group, "over", None) if "tags" in columns else None, group.quantity
            rows = np.column_stack([first + np.arange(len(group)), np.zeros(len(group)), *columns.values()])
            kinds.setdefault((kind, rows.shape[1]), []).append(rows)
            first += len(group)
        first_use = np.empty(len(self))
        for rows in map(np.vstack, kinds.values()):
            numbers = distinct_rows(rows[:, 1:])[1]
            first_use[rows[:, 0].astype(int)] = rows[np.unique(numbers, return_index=True)[1][numbers], 0]
        return np.unique(first_use, return_inverse=True)[1]

    @property
    def noise_is_known(self) -> bool:
        return self.noise == "known"

    @property
    def groups(self) -> tuple[Sensors, ...]:
        return (self.sensors,) if isinstance(self.sensors, Sensors) else tuple(self.sensors)

    def __len__(self) -> int:
        return sum(len(group) for group in self.groups)

    def place(self, reading: int) -> str:
        """Where a reading came from, for a message."""
        where = f"reading {reading}" if self.lines is None else f"line {self.lines[reading]}"
        return f"{self.source}, {where}" if self.source else where

    def refuse(self, wrong: Array, why: str) -> None:
        """Raise an InputError that names the first of the `wrong` readings, if there is one."""
        if np.any(wrong):
            raise InputError(self.fault(wrong, why))

    def fault(self, wrong: Array, why: str) -> str:
        others = f" (and {count - 1} more)" if (count := np.count_nonzero(wrong)) > 1 else ""
        return f"{self.place(int(np.argmax(wrong)))}{others}: {why}"
