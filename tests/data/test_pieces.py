"""Shelving, blocks and threads change no row and no order."""

import threading

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ultimo.data import pieces
from ultimo.data.pieces import Shelf, in_blocks, stacked
from ultimo.data.threads import in_turn, threads_allowed

FRAME = pl.DataFrame({"row": range(9000)}).with_columns(
    name=pl.format("a rather long name {}", "row"),
    fund=pl.when(pl.col("row") < 4000).then(pl.lit("north")),
    empty=pl.lit(None, pl.Date),
)


@pytest.mark.parametrize(("held", "files"), [(0, 3), (3000, 2), (9000, 0)])
def test_slices_come_off_a_shelf_as_they_went_on(tmp_path, monkeypatch, held, files):
    monkeypatch.setattr(pieces, "HELD_ROWS", held)
    frames, bounds = list(FRAME.iter_slices(3000)), [(5, 2048), (2047, 3000), (2048, 2048)]
    with Shelf(tmp_path) as shelf:
        kept = [shelf.put(frame) for frame in frames]
        assert len(list(tmp_path.rglob("*.arrow"))) == files
        assert_frame_equal(pl.concat(own.read() for own in kept), FRAME)
        found = stacked([(own, *ends) for own, ends in zip(kept, bounds, strict=True)])
        assert_frame_equal(found, pl.concat([frames[0][5:2048], frames[1][2047:]]))
        assert_frame_equal(stacked([(kept[2], 2048, 2048)]), FRAME.clear())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("rows", [700, 2000, 9000])
def test_blocks_do_not_depend_on_the_pieces(rows):
    blocks = list(in_blocks(FRAME.iter_slices(rows), 2000))
    assert list(map(len, blocks)) == [2000] * 4 + [1000]
    assert_frame_equal(pl.concat(blocks), FRAME)


@pytest.mark.parametrize("workers", [1, 3])
def test_work_in_turn_keeps_its_order_and_stays_few_items_ahead(workers):
    taken, threads = [], set()

    def work(item):
        threads.add(threading.current_thread())
        return item

    with threads_allowed(workers):
        for number, result in enumerate(in_turn(work, (taken.append(k) or k for k in range(20)))):
            assert result == number
            assert len(taken) <= number + 1 + workers
    assert len(taken) == 20
    assert (threads == {threading.current_thread()}) == (workers == 1)
