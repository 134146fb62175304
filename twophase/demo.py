"""Correct a treatment effect in a simulated clinic: ``python -m twophase.demo``."""

import twophase

__all__: list[str] = []


def _main() -> None:
    # Large enough that the sign of so small an effect is not left to chance.
    clinic = twophase.datasets.clinic_cohort(n=30_000, validated_share=0.3)
    print("A simulated HIV clinic. Does early therapy lower the risk of an AIDS-defining event?")
    print("The health records get both wrong at times; a biased sample of charts was reviewed.\n")
    print(f"True effect (risk difference): {clinic.truth['ate']:.4f}\n", flush=True)
    fit = twophase.estimate(
        clinic.data,
        **clinic.roles,
        methods=["ensemble", "naive"],
        estimands="ate",
        progress=False,
    )
    print(fit)


if __name__ == "__main__":
    _main()
