"""The Gibbs sampler that every imputer uses. docs/mathematics.md derives it."""
