"""One autograd function for results whose derivatives, of any order, come from a stand-in for the solve.

It works backwards, forwards, and under `torch.func`. Each of those hands it plain tensors, whose memory can be read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch.autograd import forward_ad


class Results(Protocol):
    """A function of tensors. It has derivatives in only its first `moving` results."""

    @property
    def moving(self) -> int: ...

    def values(self, *tensors: Any) -> Sequence[Any]:
        """All the results, in memory of their own."""

    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        """For each wanted result, a tensor with the same derivatives as far as this order."""

    def gradients(self, used: Sequence[int], weights: Sequence[Any]) -> Sequence[Any] | None:
        """The gradients in the inputs that need one, with no graph, if they are known outright. Otherwise None."""

    def mapped(self, count: int, marks: Sequence[bool]) -> "tuple[Results, Sequence[bool]] | None":
        """The function that gives all of `count` members' results at once, or None if there is none.

        The marked inputs have a first axis for the members. It also returns the marks of those that must have one.
        """


class Smooth(torch.autograd.Function):
    @staticmethod
    def forward(results: Results, *tensors: Any) -> tuple[Any, ...]:
        return tuple(results.values(*tensors))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        context.results, context.count = inputs[0], len(output)
        context.save_for_backward(*inputs[1:])  # so a change in place is noticed
        context.save_for_forward(*inputs[1:])
        context.set_materialize_grads(False)
        context.is_moving = [k < context.results.moving and one.is_floating_point() for k, one in enumerate(output)]
        if not all(context.is_moving):
            context.mark_non_differentiable(
                *(one for one, moves in zip(output, context.is_moving, strict=True) if not moves)
            )
        context.shapes = [(one.shape, one.dtype) for one in output]

    @staticmethod
    def backward(context: Any, *weights: Any) -> tuple[Any, ...]:
        used = [k for k, weight in enumerate(weights) if weight is not None and context.is_moving[k]]
        varied = [k for k, is_needed in enumerate(context.needs_input_grad[1:]) if is_needed]
        if not used:
            return (None,) * (1 + len(context.saved_tensors))
        tensors = context.saved_tensors
        weights = tuple(weights[k] for k in used)
        is_last = not (torch.is_grad_enabled() or _is_transformed() or forward_ad._current_level >= 0)
        found = context.results.gradients(used, weights) if is_last else None
        if found is None:
            pulled = _Pulled(context.results, used, varied)
            found = pulled.values(*tensors, *weights) if is_last else smooth(pulled, *tensors, *weights)
        return None, *map(dict(zip(varied, found, strict=True)).get, range(len(tensors)))

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Any) -> tuple[Any, ...]:
        used = [k for k, moves in enumerate(context.is_moving) if moves]
        varied = [k for k, tangent in enumerate(tangents) if tangent is not None]
        pushed = _Pushed(context.results, used, varied, [context.shapes[k] for k in used])
        found = dict(
            zip(used, Smooth.apply(pushed, *context.saved_tensors, *(tangents[k] for k in varied)), strict=True)
        )
        return tuple(map(found.get, range(context.count)))

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], results: Results, *tensors: Any) -> Any:
        """All the members as one batch; or if they differ in what a batch must share, one after another."""
        count = info.batch_size
        moved = [one if axis is None else one.movedim(axis, 0) for one, axis in zip(tensors, axes[1:], strict=True)]
        marks = [axis is not None for axis in axes[1:]]
        if count > 1 and (found := results.mapped(count, marks)) is not None:
            given = zip(moved, marks, found[1], strict=True)
            outputs = Smooth.apply(
                found[0], *(one.expand(count, *one.shape) if now > was else one for one, was, now in given)
            )
            return outputs, (0,) * len(outputs)

        def member(k: int) -> list[Any]:
            return [one[k] if mark else one for one, mark in zip(moved, marks, strict=True)]

        members = [Smooth.apply(results, *member(k)) for k in range(count)]
        return tuple(map(torch.stack, zip(*members, strict=True))), (0,) * len(members[0])


class _Untransformed(torch.autograd.Function):
    """`Smooth` in the form that `torch.func` refuses. PyTorch spends far less time on each call of it."""

    @staticmethod
    def forward(context: Any, results: Results, *tensors: Any) -> tuple[Any, ...]:
        output = Smooth.forward(results, *tensors)
        Smooth.setup_context(context, (results, *tensors), output)
        return output

    backward = staticmethod(Smooth.backward)
    jvp = staticmethod(Smooth.jvp)


_is_transformed = torch._C._are_functorch_transforms_active


def smooth(results: Results, *tensors: Any) -> tuple[Any, ...]:
    """Return the results of these tensors, joined to their graph."""
    return (Smooth if _is_transformed() else _Untransformed).apply(results, *tensors)


@dataclass
class _Derived:
    """A derivative of the `used` results in the `varied` inputs. It is a function of those inputs, and of some more."""

    results: Results
    used: list[int]
    varied: list[int]

    def values(self, *tensors: Any) -> Sequence[Any]:
        return [one.detach().clone() for one in self.stand_ins(0, range(self.moving), *tensors)]

    @property
    def moving(self) -> int:
        raise NotImplementedError

    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        raise NotImplementedError

    def gradients(self, used: Sequence[int], weights: Sequence[Any]) -> None:
        """It has none but through its stand-ins."""

    @property
    def extras(self) -> int:
        """How many more inputs it has than `results`."""
        raise NotImplementedError

    def mapped(self, count: int, marks: Sequence[bool]) -> tuple[Results, Sequence[bool]] | None:
        """The members are independent, so each has its own derivative once it has its own copy of each varied input."""
        own = [mark or k in self.varied for k, mark in enumerate(marks[: len(marks) - self.extras])]
        if (found := self.results.mapped(count, own)) is None:
            return None
        return replace(self, results=found[0]), [*found[1], *[True] * self.extras]

    def _inputs(self, order: int, tensors: Sequence[Any]) -> list[Any]:
        """At order 0 the graph starts here. Otherwise it goes on from the caller's."""
        inputs = [one if order else one.detach() for one in tensors]
        for k in self.varied:
            inputs[k] = inputs[k].view_as(inputs[k]) if inputs[k].requires_grad else inputs[k].detach().requires_grad_()
        return inputs


class _Pulled(_Derived):
    """The gradients, given a weight for each result."""

    @property
    def moving(self) -> int:
        return len(self.varied)

    @property
    def extras(self) -> int:
        return len(self.used)

    @torch.enable_grad()
    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        count = len(tensors) - len(self.used)
        inputs = self._inputs(order, tensors[:count])
        weights = tensors[count:]
        outputs = self.results.stand_ins(order + 1, self.used, *inputs)
        return _gradients(outputs, [inputs[self.varied[k]] for k in wanted], weights, order > 0)


@dataclass
class _Pushed(_Derived):
    """The results' changes, given those of the inputs. PyTorch asks for them all, so one that has no rule is NaN."""

    shapes: list[tuple[Any, Any]]

    @property
    def moving(self) -> int:
        return len(self.used)

    @property
    def extras(self) -> int:
        return len(self.varied)

    def mapped(self, count: int, marks: Sequence[bool]) -> tuple[Results, Sequence[bool]] | None:
        shapes = [((count, *shape), dtype) for shape, dtype in self.shapes]
        return _Derived.mapped(replace(self, shapes=shapes), count, marks)

    @torch.enable_grad()
    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        count = len(tensors) - len(self.varied)
        inputs = self._inputs(order, tensors[:count])
        tangents = tensors[count:]

        def change(k: int) -> Any:
            shape, dtype = self.shapes[k]
            weight = inputs[0].new_zeros(shape, dtype=dtype).requires_grad_()
            try:
                # A gradient is linear in its weight, so its own gradient in that is the change.
                outputs = self.results.stand_ins(order + 1, [self.used[k]], *inputs)
                pulled = _gradients(outputs, [inputs[at] for at in self.varied], [weight], True)
                return _gradients(pulled, [weight], tangents, order > 0)[0]
            except NotImplementedError:
                return torch.full_like(weight, torch.nan)

        return [change(k) for k in wanted]


def _gradients(
    outputs: Sequence[Any], inputs: Sequence[Any], weights: Sequence[Any], keeps_graph: bool
) -> Sequence[Any]:
    pairs = [(one, weight.to(one.dtype)) for one, weight in zip(outputs, weights, strict=True) if one.requires_grad]
    if not pairs:
        return [torch.zeros_like(one) for one in inputs]
    used, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(
        used, inputs, weights, retain_graph=True, create_graph=keeps_graph, materialize_grads=True
    )
