"""The recipe: one YAML file that describes a whole job."""

from deepesd.recipe.schema import Recipe

__all__ = ["Recipe"]
