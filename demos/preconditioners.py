"""Count Newton and CG iterations on the full model, with each Hessian preconditioner and warm start and without."""

import feglio
import targets

SETTINGS = [
    ("none", False),
    ("mean-diffusivity", False),
    ("mean-diffusivity", True),
    ("coarse", False),
    ("coarse", True),
]
FORMULATIONS = {"paper": {"regularisation": 0.3}, "default": {}}  # near the corner of the L-curve


def main() -> None:
    parser = targets.parser(__doc__, "preconditioners")
    parser.add_argument("--formulations", nargs="+", choices=FORMULATIONS, default=list(FORMULATIONS))
    options = parser.parse_args()
    target = targets.target("multifocal" if options.small else "monofocal", options)
    rows = []
    for formulation in options.formulations:
        for preconditioner, warm_start in SETTINGS:
            keys = {"formulation": formulation, "preconditioner": preconditioner, "warm_start": warm_start}
            case = target.case(target.concentrations(), ["fibre_diffusivity"], fit=keys | FORMULATIONS[formulation])
            result = feglio.fit(case)
            newton, products = (result.summary["counts"][kind] for kind in ("newton_iterations", "hessian_products"))
            counts = [newton, products, f"{products / max(newton, 1):.1f}", f"{result.summary['seconds']['solve']:.0f}"]
            errors = targets.percents(target.score(result)["errors"]) + " (not converged)" * (not result.converged)
            rows.append([f"`{formulation}`", preconditioner, "yes" if warm_start else "no", *counts, errors])
            print(*rows[-1], flush=True)
    titles = ["formulation", "preconditioner", "warm start", "Newton", "CG", "CG a Newton step", "seconds", "errors, %"]
    targets.report(options.out / "preconditioners.md", targets.table(titles, rows))


if __name__ == "__main__":
    main()
