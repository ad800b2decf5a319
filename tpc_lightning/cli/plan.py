"""`plan`: the moves between two frames of a walk. It does not import Lightning."""

import math
from collections.abc import Sequence

from tpc_lightning.base.errors import InputError

from .inputs import add_reading_options, load_memory, read_input
from .plain_parser import PlainParser

# A walk is of another room if the map predicts its views worse than a blind guess does, by this many nats in all.
_WORSE_THAN_BLIND = 10


def main(args: Sequence[str]) -> int:
    options = _parser().parse_args(args)
    from tpc_lightning.layers.likelihoods import Categorical
    from tpc_lightning.models.maps.places import SURE, chance_of, place_of, route_between
    from tpc_lightning.plots.writing import PLOT_SUFFIXES, check_suffix, write_plot
    from tpc_lightning.reading.symbols import printable
    from tpc_lightning.results.routes import with_moves
    from tpc_lightning.results.tracing import trace

    if options.out:
        check_suffix(options.out, PLOT_SUFFIXES)
    memory = with_moves(load_memory(options, options.walk))
    data, graph = read_input(memory, options.walk, options, ("stride", "rebin")), memory.graph()
    for frame in (frame for frame in (options.first, options.last) if not 0 <= frame < sum(data.lengths)):
        raise InputError(f"There is no frame {frame} in {options.walk}; give one from 0 to {sum(data.lengths) - 1}.")
    traced = trace(memory, data.frames, controls=data.controls, gaps=data.gaps, smooth=True)
    is_real = ~traced.energy[..., 0].isnan()
    excess = (traced.energy.sum(-1)[is_real] / 2 - math.log(memory.pixels)).sum()
    if isinstance(memory.likelihood, Categorical) and excess > _WORSE_THAN_BLIND:
        raise InputError(
            f"{options.walk} is no walk in this map, which predicts it worse than chance; give one that is."
        )
    start, goal = (
        place_of(graph, traced.activities[0][is_real][frame], f"frame {frame}")
        for frame in (options.first, options.last)
    )
    route, table = route_between(graph, start, goal), memory.preprocessing.get("walk_table", {})
    moves = table.get("moves") or list(map(str, range(memory.control_width)))
    between = f"from frame {options.first} to frame {options.last}"
    if route is None:
        print(f"The map has no way {between}.")
    elif not route:
        print(f"No move is needed {between}, as both are at one place.")
    else:
        named = " ".join(printable(moves[move]) for move, _ in route)
        print(f"{len(route)} move{'s' * (len(route) > 1)} {between}: {named}")
        if (chance := chance_of(graph, start, route)) < SURE:
            print(f"By the map, these moves reach the goal with a probability of {chance:.2g}.")
    if options.out:
        from tpc_lightning.plots.map_plots import draw_graph

        views = table.get("views") or list(map(str, range(memory.pixels)))
        write_plot(options.out, draw_graph(graph, views, [] if route is None else [start, *(to for _, to in route)]))
        print(f"picture: {options.out}")
    return int(route is None)


def _parser() -> PlainParser:
    parser = PlainParser("plan")
    add = parser.add_argument
    add("checkpoint", help="of a MapTPC that takes moves, such as a run of the config room")
    add("walk", help="a table with a view and a move in each row, such as the run's map/walk.csv")
    add("first", type=int, metavar="from", help="the frame to start at; frames count the table's rows from 0")
    add("last", type=int, metavar="to", help="the frame whose place is the goal")
    add("--out", help="a .png, .pdf or .svg picture of the route on the learned graph")
    add_reading_options(parser)
    parser.set_defaults(start=None, stride=None, length=None, rebin=None)
    return parser
