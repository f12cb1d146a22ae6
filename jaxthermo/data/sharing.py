"""Work on a source block by block. Among several hosts, each block is read by only one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TypeVar

from jaxthermo._hosts import Arrays, host_share, in_turns, on_turn
from jaxthermo._threads import in_order
from jaxthermo.data.sources import Block, Reader, Source, Unread

Work = TypeVar("Work")


@dataclass(frozen=True)
class _Shared:
    """Blocks that the hosts read in turns. A call gives them all, sent round as they are needed."""

    readers: Callable[[], Iterator[Reader]]

    def __call__(self) -> Iterator[Block]:
        return (Block(*on_turn(turn, read)) for turn, read in enumerate(self.readers()))


def among_hosts(source: Source) -> Source:
    """All hosts must then use it alike. What is in memory already stays as it is."""
    if not isinstance(source.blocks, Unread) or (hosts := host_share()[1]) == 1:
        return source
    return replace(source, blocks=_Shared(partial(source.blocks.readers, hosts)))


def mapped(source: Source, change: Callable[[Block], Block]) -> Source:
    """With each block changed whenever it is read."""
    if not isinstance(blocks := source.blocks, _Shared):
        return replace(source, blocks=lambda: map(change, blocks()))
    changed = _Shared(lambda: (partial(_applied, change, read) for read in blocks.readers()))
    return replace(source, blocks=changed)


def of_blocks(source: Source, function: Callable[[Block], Arrays]) -> list[Arrays]:
    """What a function finds in each block."""
    if not isinstance(blocks := source.blocks, _Shared):
        # Blocks are large, so few may be under way.
        return list(in_order(function, blocks(), most=2))
    return in_turns(partial(_applied, function, read) for read in blocks.readers())


def own_work(source: Source, tasks: Callable[[Block], Iterator[Work]]) -> Iterator[Work]:
    """This host's share of the tasks that the blocks make."""
    host, hosts = host_share()
    if not isinstance(blocks := source.blocks, _Shared):
        return islice((task for block in blocks() for task in tasks(block)), host, None, hosts)
    return (task for read in islice(blocks.readers(), host, None, hosts) for task in tasks(read()))


def _applied(function: Callable[[Block], Work], read: Reader) -> Work:
    return function(read())
