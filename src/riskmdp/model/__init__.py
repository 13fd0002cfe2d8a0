"""What happens: the table of outcomes, checked once and held as sparse arrays."""

from riskmdp.model.model import Model
from riskmdp.model.process import Process
from riskmdp.model.reading import read_model

__all__ = ["Model", "Process", "read_model"]
