// An SPDE density surface for repeated refits. Counts, weights and exposure change without a new tape.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_INTEGER(tweedie);  // 0 for Poisson
  DATA_VECTOR(y);
  DATA_UPDATE(y);
  DATA_VECTOR(weight);
  DATA_UPDATE(weight);
  DATA_VECTOR(log_exposure);
  DATA_UPDATE(log_exposure);
  DATA_VECTOR(amounts);
  DATA_UPDATE(amounts);
  DATA_VECTOR(tallies);
  DATA_UPDATE(tallies);
  DATA_MATRIX(X);
  DATA_SPARSE_MATRIX(A);
  DATA_MATRIX(X_cells);
  DATA_SPARSE_MATRIX(A_cells);
  DATA_VECTOR(area);
  DATA_SCALAR(log_unit);  // the length in which C and G are measured
  DATA_SPARSE_MATRIX(C);
  DATA_SPARSE_MATRIX(G);
  DATA_SPARSE_MATRIX(GCG);
  PARAMETER_VECTOR(beta);
  PARAMETER_VECTOR(family);  // log phi and the logit of power - 1, or nothing
  PARAMETER(log_range);
  PARAMETER(log_sd);
  PARAMETER_VECTOR(u);
  PARAMETER_VECTOR(tilt);  // one value to correct the total, or nothing

  Type kappa2 = 8 * exp(2 * (log_unit - log_range)), scale = exp(log_sd) * sqrt(4 * M_PI * kappa2);
  Eigen::SparseMatrix<Type> Q = kappa2 * kappa2 * C + 2 * kappa2 * G + GCG;
  Type loss = density::SCALE(density::GMRF(Q), scale)(u);
  vector<Type> eta = log_exposure + X * beta + A * u;
  if (tweedie) {
    // dtweedie branches on y > 0 while it is taped, so the positive counts come apart, in `amounts`.
    Type phi = exp(family(0)), p = 1 + invlogit(family(1));
    for (int i = 0; i < y.size(); i++)
      loss += weight(i) * (exp((2 - p) * eta(i)) / (2 - p) + y(i) * exp((1 - p) * eta(i)) / (p - 1)) / phi;
    for (int i = 0; i < amounts.size(); i++)
      loss -= tallies(i) * (dtweedie(amounts(i), Type(1), phi, p, true) + (1 / (2 - p) + amounts(i) / (p - 1)) / phi);
  } else {
    loss -= (weight * (y * eta - exp(eta))).sum();
  }
  vector<Type> cells = X_cells * beta + A_cells * u;
  Type total = (area * exp(cells)).sum();
  ADREPORT(total);
  if (tilt.size()) loss += tilt(0) * total;
  return loss;
}
