"""The one table of anatomies: what differs between a brain, a knee and anything else."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Anatomy:
    """A part of the body. The defaults assume nothing of it but a foreground to mask."""

    name: str
    body_parts: tuple[str, ...] = ()  # the values of a sidecar's BodyPart that mean it
    priors: str | None = None  # a preset; with none, the brain's are used with a warning
    is_brain: bool = False  # it gets a brain mask, the template's regions and brain colour scales
    has_cartilage: bool = False  # supplied labels are divided into plates, parts and layers
    has_myelin: bool = True
    is_thin_beside_fat: bool = False  # ringing is then removed as a fat-water oscillation

    @property
    def priors_preset(self) -> str:
        """The name of the built-in priors that it is fitted with."""
        return self.priors or "brain"


ANATOMIES = {
    each.name: each
    for each in (
        Anatomy("brain", ("BRAIN", "HEAD", "HEADNECK"), "brain", is_brain=True),
        Anatomy(
            "knee",
            ("KNEE",),
            "cartilage",
            has_cartilage=True,
            has_myelin=False,
            is_thin_beside_fat=True,
        ),
        Anatomy("other"),
    )
}
