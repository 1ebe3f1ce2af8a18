"""Rounds of Jacobi bidding on candidate lists. A back end's hand-written kernel takes the same rounds.

Invariant: a bid never makes another person wait without ending its own bidder's wait. So each bidder hands its slot to
the person that it displaces, and a round's work follows its width, whatever the size of the problem. A person whose
best candidate is no better than the bound on the rest makes a new list, and bids in the next round.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, at
from simdflow.kernels.bipartite import Candidates, first_in_each, least_at, least_from, numbered, put_in_each
from simdflow.methods.bulk.common.matching import Batch, Setting, View

NARROWEST, NARROWER = 8, 16  # the last width, and the factor between widths
LEAST_EFFORT = 8  # of a round, in bids


class Terms(NamedTuple):
    """By member, but for the first, which is by person."""

    dual_bound: Array
    epsilon: Array
    most_raise: Array
    rounding: Array


class Sale(NamedTuple):
    view: View
    lists: Candidates
    effort: Array
    """By member: the winning bids that it may still make."""


class Slots(NamedTuple):
    sale: Sale
    bidder: Array
    drawn: Array
    """By member: how many have come from the queue."""
    served: Array
    """The most persons in a member that won, or made a list, in the last round."""
    rounds: Array


def rounds(setting: Setting, batch: Batch, terms: Terms, sale: Sale, most: Array) -> Sale:
    """Take up to `most` rounds of bids.

    With no width set, all bid at first, and fewer once few wait or bids collide.
    """
    ops = setting.ops
    view = sale.view
    persons = sale.view.mate.shape[1]
    if kernel := ops.hand_written("bid"):
        queue = first_in_each(ops, view.waiting(terms.dual_bound), persons)
        found = kernel(batch.form, setting, most, terms, queue, (*view, *sale.lists, sale.effort))
        return Sale(View(*found[:6]), Candidates(*found[6:9]), found[9])
    widths = [setting.width or persons]
    while not setting.width and widths[-1] > 4 * NARROWEST:
        widths.append(widths[-1] // NARROWER if widths[-1] > 4 * NARROWER * NARROWEST else NARROWEST)
    sale = sale._replace(view=View(*(part.copy() for part in view)))
    left = most
    for width, lower in zip(widths, [*widths[1:], 0], strict=True):
        sale, left = _at_width(setting, batch, terms, sale, (left, most), width, lower)
    return sale


def _at_width(
    setting: Setting, batch: Batch, terms: Terms, sale: Sale, rounds: tuple[Array, Any], width: int, lower: int
) -> tuple[Sale, Array]:
    """Bid at this width while the `lower` one would be slower.

    `rounds` has those that are left, and those that the block began with. What is then left is returned too.
    """
    left, most = rounds
    ops = setting.ops
    xp = setting.ops.xp
    waits = sale.view.waiting(terms.dual_bound)
    queue = first_in_each(ops, waits, waits.shape[1] + 1)
    count = waits.sum(axis=1)
    listing = width if setting.width else max(width // NARROWER, 1)

    def is_live(now: Slots) -> Array:
        return ~now.sale.view.stuck & (now.sale.effort > 0)

    def goes_on(now: Slots) -> Array:
        waiting = xp.where(is_live(now), (now.bidder >= 0).sum(axis=1) + xp.maximum(count - now.drawn, 0), 0)
        return (now.rounds > 0) & (waiting.max() > max(lower, setting.stragglers)) & (4 * now.served >= lower)

    def step(now: Slots) -> Slots:
        drawn = now.drawn[:, None] + xp.cumsum(now.bidder < 0, axis=1, dtype=np.int32)
        bidder = xp.where(is_live(now)[:, None], xp.where(now.bidder < 0, at(queue, drawn - 1), now.bidder), -1)
        sale, bidder, served = _bid(setting, batch, terms, now.sale, bidder, listing)
        return Slots(sale, bidder, xp.minimum(drawn[:, -1], waits.shape[1]), served, now.rounds - 1)

    none = xp.full((waits.shape[0], width), -1, np.int32)
    zero = xp.zeros((), np.int32)
    last = ops.while_loop(goes_on, step, Slots(sale, none, zero + 0 * none[:, 0], zero + width, zero + left), most)
    view = last.sale.view
    mate = least_at(ops, waits.shape[1], view.owner, numbered(view.owner), view.owner.shape[1])
    return last.sale._replace(view=view._replace(mate=xp.where(mate < view.owner.shape[1], mate, -1))), last.rounds


def values_of(lists: Candidates, prices: Array) -> Array:
    """Cost plus price, with a row for each list."""
    cost, objects = (part.reshape(prices.shape[0], -1) for part in (lists.cost, lists.objects))
    return (cost + at(prices, objects)).reshape(-1, lists.cost.shape[2])


def _bid(
    setting: Setting, batch: Batch, terms: Terms, sale: Sale, bidder: Array, listing: int
) -> tuple[Sale, Array, Array]:
    """Take one round, without updating the mates. Return the next bidders, and how many were served."""
    ops = setting.ops
    xp = setting.ops.xp
    view = sale.view
    persons = sale.view.mate.shape[1]
    (epsilon, most_raise, rounding) = (one[:, None] for one in terms[1:])
    person = xp.maximum(bidder, 0)
    own = Candidates(*(part[xp.arange(bidder.shape[0])[:, None], person] for part in sale.lists))
    place, best, second = least_from(values_of(own, view.price).reshape(own.cost.shape), person, 2)
    is_stale = (bidder >= 0) & (best > own.bound)
    second = xp.minimum(second, own.bound)
    lists, listed = _relisted(setting, batch, sale.lists, view.price, bidder, is_stale, listing)

    bids = (bidder >= 0) & ~is_stale
    wanted = at(own.objects, place[..., None])[..., 0]
    alone = -at(terms.dual_bound, person)
    now = at(view.price, wanted)
    holder = at(view.owner, wanted)
    step = xp.maximum(epsilon, (abs(best) + abs(now)) * rounding)  # a step that rounds away would never end
    offer = now + xp.maximum(xp.minimum(xp.minimum(second - best, most_raise) + step, alone - best), step)
    wanted = xp.where(bids & (best < np.inf) & (best + epsilon <= alone), wanted, -1)
    gives_up = bids & (wanted < 0)

    wanted = ops.after(wanted, offer, holder, lists.bound[:, :1])
    price = put_in_each(ops, view.price, wanted, offer, "max")
    owner = put_in_each(ops, view.owner, wanted, xp.full_like(bidder, persons))
    owner = put_in_each(ops, owner, xp.where(offer == at(price, wanted), wanted, -1), bidder, "min")
    wins = (wanted >= 0) & (at(owner, wanted) == bidder)
    is_busy = (bidder >= 0).any(axis=1)
    own_price = put_in_each(ops, view.own_price, xp.where(gives_up & (alone < np.inf), bidder, -1), -alone)
    stuck = view.stuck | (gives_up & (alone == np.inf)).any(axis=1)
    view = View(own_price, view.mate, price, owner, stuck, view.steps + is_busy)
    effort = sale.effort - xp.where(is_busy, xp.maximum(wins.sum(axis=1), LEAST_EFFORT), 0).astype(np.int32)
    served = ((wins | gives_up).sum(axis=1) + listed).max().astype(np.int32)
    return Sale(view, lists, effort), xp.where(wins, holder, xp.where(gives_up, -1, bidder)), served


def _relisted(
    setting: Setting, batch: Batch, lists: Candidates, prices: Array, bidder: Array, is_stale: Array, count: int
) -> tuple[Candidates, Array]:
    """New lists for up to `count` persons in each member. They wait until they are enough to be worth the scan."""
    ops = setting.ops
    xp = setting.ops.xp
    stale = is_stale.sum(axis=1)
    is_due = (
        (stale > 0) & ((count == bidder.shape[1]) | (stale >= count) | (2 * stale >= (bidder >= 0).sum(axis=1)))
    ).any()

    def scanned(_: tuple) -> tuple[Array, Candidates]:
        slot = first_in_each(ops, is_stale & is_due, count)
        return xp.where(slot < 0, -1, at(bidder, slot)), batch.form.candidates(
            ops, setting.axis, at(bidder, slot), prices
        )

    none = xp.full((bidder.shape[0], count), -1, np.int32)
    blank = Candidates.blank(xp, none.astype(prices.dtype), lists.cost.shape[2])
    chosen, found = ops.loop(1, scanned, (none, blank), lambda _: ~is_due)
    lists = Candidates(*(put_in_each(ops, old, chosen, new) for old, new in zip(lists, found, strict=True)))
    return lists, (chosen >= 0).sum(axis=1)
