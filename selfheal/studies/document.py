"""What the saved summary of every planning study begins with."""

from pydantic import BaseModel, ConfigDict

from selfheal.formats import FORMAT


class StudyDocument(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    study: str  # the command's name
    case: str
    warnings: tuple[str, ...] = ()
    wall_s: float = 0
