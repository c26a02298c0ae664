"""The classes that a model is made of, which files and exported programs hold by name.

To rename one of them, or to change its fields, needs a new format with a migration. Only a further
field whose default is None does not.
"""

from jaxblup.covariance.entries import Entries
from jaxblup.covariance.imputation import Imputation
from jaxblup.covariance.spectrum import Spectrum
from jaxblup.genotypes.genotypes import Genotypes
from jaxblup.kernels.links import Links
from jaxblup.kernels.sums import Spill
from jaxblup.model.coding import Coding, Polynomials
from jaxblup.model.description import (
    Description,
    FixedDescription,
    Regressors,
    Source,
    TermDescription,
)
from jaxblup.model.fixed import Fixed, FixedTerm, Groups
from jaxblup.model.random import Incidence, RandomTerm
from jaxblup.model.residual import Residual
from jaxblup.model.terms import Equation, Family, Formula, Key, RandomSpec, Variable
from jaxblup.pedigree.metafounders import WithMetafounders
from jaxblup.pedigree.pedigree import Pedigree
from jaxblup.pedigree.relationship import Relationship

PARTS = (
    Fixed, FixedTerm, Groups, RandomTerm, Incidence, Residual, Spill, Relationship, Links, Entries,
    Description, FixedDescription, TermDescription, Source, Regressors, Coding, Polynomials,
    Formula, Equation, RandomSpec, Key, Variable, Pedigree, Genotypes,
    Imputation, Spectrum, WithMetafounders, Family,
)  # fmt: skip
