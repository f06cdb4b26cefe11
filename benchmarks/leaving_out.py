"""The leave-one-out penalty's pass over the rows, against the first-order penalty's."""

import functools

import jax
import numpy as np

import jaxic
from benchmarks import workloads
from benchmarks.timing import in_turn, machine, timed
from jaxic._base.method import checked_method
from jaxic._criteria.candidate import solve
from jaxic._criteria.rule import totals
from jaxic._models.binding import bind
from jaxic._runtime.compiling import program
from jaxic._search.job import exact_job
from jaxic._search.preparation import fit_shared

ROWS, BATCH = 20_000, 64


@program()
def solutions(problem, masks):
    return jax.vmap(lambda mask: solve(problem, mask, BATCH))(masks)


@program(0)
def one_pass(method, problem, fits):
    return jax.vmap(lambda fit: totals(problem.stack, method, fit.point, fit.inverse, BATCH))(fits)


def main() -> None:
    print(f"{machine()}; {ROWS:,} rows, 3 arms, 11 columns, {BATCH} candidates")
    work = workloads.mailing(ROWS)
    for family in (jaxic.Gaussian(), jaxic.Binomial()):
        for criterion in ("ipwic", "dric"):
            methods = [checked_method(criterion, small_sample=each) for each in (False, "loo")]
            model, units = bind(jaxic.Model(family, outcome="regression"), work.data, *methods)
            problem = fit_shared(exact_job(model, units, methods[0], BATCH)).problem
            fits = solutions(problem, work.masks[-BATCH:])

            def run(method, problem=problem, fits=fits):
                return jax.block_until_ready(one_pass(method, problem, fits))

            passes = [functools.partial(run, method) for method in methods]
            compiling = [timed(each, 0).first for each in passes]
            plain, exact = np.median(in_turn(passes, 7), axis=1)
            print(
                f"{family.name}, {criterion.upper()}: {plain:.3f} and {exact:.3f} s, "
                f"{exact / plain:.1f}x; first calls {compiling[0]:.1f} and {compiling[1]:.1f} s"
            )


if __name__ == "__main__":
    with jax.enable_x64():
        main()
