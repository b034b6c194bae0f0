"""False alarms, power and coverage of `detect`, beside ruptures and skchange.

A peer's penalty is chosen after the fact, on the very runs that it is scored on: once for all
cells, as a user who does not know the noise must, and again for each cell alone.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import cpbackend as cpb
from bench.detect_cases import NOISES, draw
from bench.detect_peers import PEERS
from bench.harness import options, print_table

CHANGES = [20, 45, 80]
JUMP_SIZES = {50: 0.9, 2000: 0.35}
#: Further sizes for false alarms, with the share of the repetitions that each gets.
SIZES = [(100, 1, 1), (30, 1, 1), (2000, 1, 1), (30, 50, 1), (2000, 50, 0.25), (100, 100_000, 0.1)]
#: The share of the repetitions that the peers get.
PEER_SHARE = 0.2


class Cell(NamedTuple):
    alarms: float
    hits: float
    coverage: float
    peers: dict[str, np.ndarray]  #: rates of (alarms, hits), by multiple of the penalty


def is_hit(found: np.ndarray, truth: Sequence[int] = CHANGES) -> bool:
    return len(found) == len(truth) and bool(np.abs(found - truth).max() <= 1)


def run_cell(rng: np.random.Generator, noise: str, d: int, reps: int) -> Cell:
    ours, covered = [], []
    theirs: dict[str, list[Any]] = {name: [] for name in PEERS}
    for rep in range(reps):
        quiet = draw(rng, noise, 100, d)
        moved = draw(rng, noise, 100, d, CHANGES, rng.normal(scale=JUMP_SIZES[d], size=(3, d)))
        result = cpb.detect(moved)
        ours.append((cpb.detect(quiet).n_changes > 0, is_hit(result.changepoints)))
        low, high = result.intervals.T
        covered += [((low <= u) & (u <= high)).any() for u in CHANGES]  # a miss covers nothing
        for name, (peer, multiples) in PEERS.items() if rep < PEER_SHARE * reps else ():
            alarms = [len(found) > 0 for found in peer(quiet, multiples)]
            theirs[name].append([alarms, list(map(is_hit, peer(moved, multiples)))])
    rates = {name: np.mean(runs, axis=0) for name, runs in theirs.items()}
    return Cell(*np.mean(ours, axis=0), np.mean(covered), rates)


def best_setting(rates: np.ndarray) -> int:
    alarms, hits = rates
    return int(np.argmax(hits - alarms))


def main_study(rng: np.random.Generator, reps: int) -> None:
    cells = {(d, noise): run_cell(rng, noise, d, reps) for d in JUMP_SIZES for noise in NOISES}
    best = {name: best_setting(sum(cell.peers[name] for cell in cells.values())) for name in PEERS}

    def rows() -> Iterator[list[Any]]:
        for (d, noise), (alarms, hits, coverage, peers) in cells.items():
            theirs = [
                "{:.0%} / {:.0%}".format(*rates[:, setting])
                for name, rates in peers.items()
                for setting in (best[name], best_setting(rates))
            ]
            ours = [f"{alarms:.1%} / {hits:.1%}", f"{coverage:.1%}"]
            yield [d, noise, *ours, *theirs]

    print_table(
        "False alarms / all three changes found",
        ["d", "noise", "detect", "coverage"]
        + [f"{name}, {how}" for name in PEERS for how in ("one penalty", "one per cell")],
        rows(),
    )


def other_sizes(rng: np.random.Generator, reps: int) -> None:
    """No peers here: a penalty that was tuned at one size says nothing of them at another."""

    def rows() -> Iterator[list[Any]]:
        for n, d, share in SIZES:
            runs = max(1, round(share * reps))
            ours = [
                np.mean([cpb.detect(draw(rng, noise, n, d)).n_changes > 0 for _ in range(runs)])
                for noise in NOISES
            ]
            yield [n, d, runs, *(f"{rate:.1%}" for rate in ours)]

    print_table("False alarms at other sizes", ["n", "d", "runs", *NOISES], rows())


def sparse_change(rng: np.random.Generator, reps: int) -> None:
    ours, theirs = [], {name: [] for name in PEERS}
    for rep in range(reps):
        moved = rng.choice(5000, size=5, replace=False)
        jumps = np.zeros((1, 5000))
        jumps[0, moved] = 1.8 * rng.choice([-1, 1], size=5)
        Y = draw(rng, "white", 100, 5000, [45], jumps)
        result = cpb.detect(Y)
        near = [u for u in result.changepoints if abs(u - 45) <= 1]
        first = bool(near) and {mover.panel for mover in result.movers(near[0], 5)} == set(moved)
        ours.append((is_hit(result.changepoints, [45]), first))
        for name, (peer, multiples) in PEERS.items() if rep < PEER_SHARE * reps else ():
            theirs[name].append([is_hit(found, [45]) for found in peer(Y, multiples)])
    alone, first = np.mean(ours, axis=0)
    rows = [["detect", f"{alone:.1%}", f"{first:.1%}"]]
    rows += [[name, f"{np.mean(runs, axis=0).max():.0%}", ""] for name, runs in theirs.items()]
    header = ["method", "found, and nothing else", "the five rank first"]
    print_table("A jump of 1.8 in 5 of 5000 panels", header, rows)


def weak_changes(rng: np.random.Generator, reps: int) -> None:
    """Coverage where the location is in real doubt, among the runs that find one change."""

    def rows() -> Iterator[list[Any]]:
        for d, jump in ((1, 1.5), (50, 0.4)):
            cells = []
            for noise in NOISES:
                results = (
                    cpb.detect(draw(rng, noise, 100, d, [45], np.full((1, d), jump)))
                    for _ in range(reps)
                )
                low, high = np.array([r.intervals[0] for r in results if r.n_changes == 1]).T
                covered = np.mean((low <= 45) & (high >= 45))
                cells.append(
                    f"{len(low) / reps:.0%} / {covered:.0%} / {np.median(high - low + 1):g}"
                )
            yield [d, jump, *cells]

    print_table("One weak change: found / covered / rows", ["d", "jump", *NOISES], rows())


def main() -> None:
    parser = options(__doc__, reps=200)
    parts = ["main", "sizes", "sparse", "weak"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    if args.no_peers:
        PEERS.clear()
    print(f"Peers: {', '.join(PEERS) or 'none'}")
    rngs = dict(zip(parts, np.random.default_rng(args.seed).spawn(len(parts)), strict=True))
    if "main" in args.parts:
        main_study(rngs["main"], args.reps)
    if "sizes" in args.parts:
        other_sizes(rngs["sizes"], args.reps)
    if "sparse" in args.parts:
        sparse_change(rngs["sparse"], args.reps)
    if "weak" in args.parts:
        weak_changes(rngs["weak"], args.reps)


if __name__ == "__main__":
    main()
