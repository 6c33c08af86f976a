"""The loops over lanes give the same numbers whichever registers the processor has."""

import numba
import numpy as np

from streamrff.backends.cpu import lanes


def compile_phases(monkeypatch, many_registers):
    monkeypatch.setattr(lanes, "_MANY_REGISTERS", many_registers)
    two_phases, width = numba.njit(fastmath=True)(lanes.two_phases), lanes.LANES

    @numba.njit("f4[:, ::1](f4[:, :, ::1], f4[:, ::1], intp, intp)")
    def phases(panels, U, i, j):
        out = np.empty((2, len(panels) * width), np.float32)
        for panel in range(len(panels)):
            first, second = two_phases(panels, panel, U, i, j)
            lanes.store(out, panel * width, first)
            lanes.store(out, (len(panels) + panel) * width, second)
        return out

    return phases


def test_phases_match_numpy_and_have_the_same_bits_with_few_or_many_registers(monkeypatch):
    few, many = (compile_phases(monkeypatch, choice) for choice in (False, True))
    rng = np.random.default_rng(0)
    for d in (1, 7, lanes.MOST_COLUMNS):
        U, turns = rng.standard_normal((5, d), np.float32), rng.standard_normal((d, 150), "f4")
        for rows in ([0, 1], [4, 4], [3, 1]):
            found = few(lanes.by_panel(turns), U, *rows)
            np.testing.assert_array_equal(found, many(lanes.by_panel(turns), U, *rows))
            np.testing.assert_allclose(found[:, :150], U[rows].astype(float) @ turns, atol=2e-5)
