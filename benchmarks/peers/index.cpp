// A Tweedie index: an effect for each year, a Matern field, and one for each year, independent or AR(1).
// Tuned in four ways. log|Q| comes from eigenvalues, so no factorisation of Q is taped. The quadratic form uses the
// sparse root of Q. The Tweedie series, which the fields do not enter, stays out of the inner problem. The cells
// are taped only for the index, and the spatial field is projected onto them once for all years.
#include <TMB.hpp>

// Minus the log density of the columns of u, which are independent fields.
template <class Type>
Type fields(matrix<Type> u, Type log_range, Type log_sd, vector<Type> mass, Eigen::SparseMatrix<Type> G,
            vector<Type> eigenvalues) {
  Type kappa2 = 8 * exp(-2 * log_range), tau2 = exp(-2 * log_sd) / (4 * M_PI * kappa2), squares = 0;
  for (int t = 0; t < u.cols(); t++) {
    vector<Type> field = u.col(t), root = kappa2 * mass * field + G * field;
    squares += (root * root / mass).sum();
  }
  Type log_det = 2 * log(kappa2 + eigenvalues).sum() + log(mass).sum() + mass.size() * log(tau2 / (2 * M_PI));
  return (tau2 * squares - u.cols() * log_det) / 2;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(log_exposure);
  DATA_IVECTOR(year);
  DATA_SPARSE_MATRIX(A);
  DATA_SPARSE_MATRIX(A_years);
  DATA_SPARSE_MATRIX(A_cells);
  DATA_VECTOR(area);
  DATA_VECTOR(mass);
  DATA_SPARSE_MATRIX(G);
  DATA_VECTOR(eigenvalues);  // of G / mass
  PARAMETER_VECTOR(beta);
  PARAMETER_VECTOR(family);  // log phi and the logit of power - 1
  PARAMETER_VECTOR(matern);  // the log range and log sd of each field
  PARAMETER_VECTOR(atanh_rho);  // one value, or nothing
  PARAMETER_MATRIX(spatial);
  PARAMETER_MATRIX(yearly);
  PARAMETER_VECTOR(tilt);  // a value for each year to correct its total, or nothing

  Type loss = 0;
  matrix<Type> innovations = yearly;
  if (atanh_rho.size()) {
    Type rho = tanh(atanh_rho(0)), spread = sqrt(1 - rho * rho);
    for (int t = 1; t < yearly.cols(); t++) innovations.col(t) = (yearly.col(t) - rho * yearly.col(t - 1)) / spread;
    loss += yearly.rows() * (yearly.cols() - 1) * log(spread);
  }
  loss += fields(spatial, matern(0), matern(1), mass, G, eigenvalues);
  loss += fields(innovations, matern(2), matern(3), mass, G, eigenvalues);

  Type phi = exp(family(0)), p = 1 + invlogit(family(1));
  vector<Type> eta = log_exposure + A * spatial.vec() + A_years * yearly.vec();
  for (int i = 0; i < y.size(); i++) {
    eta(i) += beta(year(i));
    loss += exp((2 - p) * eta(i)) / ((2 - p) * phi);
    if (y(i) > 0) {
      loss += y(i) * exp((1 - p) * eta(i)) / ((p - 1) * phi);
      loss -= dtweedie(y(i), Type(1), phi, p, true) + (1 / (2 - p) + y(i) / (p - 1)) / phi;
    }
  }
  if (tilt.size()) {
    vector<Type> shared = A_cells * spatial.vec();
    for (int t = 0; t < tilt.size(); t++) {
      vector<Type> field = yearly.col(t), cells = shared + A_cells * field;
      loss += tilt(t) * exp(beta(t)) * (area * exp(cells)).sum();
    }
  }
  return loss;
}
