// Matérn fields with one range: the first has the first sd, and any others share the second.
// The data are Poisson if the Tweedie parameters are empty.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_MATRIX(X);
  DATA_SPARSE_MATRIX(Z);
  DATA_STRUCT(spde, R_inla::spde_t);
  PARAMETER(log_range);
  PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(tweedie);  // logit(power - 1) and log(dispersion)
  PARAMETER_VECTOR(beta);
  PARAMETER_VECTOR(u);

  Type range = exp(log_range), kappa = sqrt(Type(8)) / range, nll = 0;
  vector<Type> sd = exp(log_sd);
  ADREPORT(range);
  ADREPORT(sd);

  // The fields share one GMRF, so that its determinant is found once.
  density::GMRF_t<Type> field(R_inla::Q_spde(spde, kappa));
  int nodes = spde.M0.rows();
  for (int start = 0; start < u.size(); start += nodes) {
    Type scale = sd(start == 0 ? 0 : 1) * sqrt(Type(4 * M_PI)) * kappa;
    vector<Type> values = u.segment(start, nodes);
    nll += density::SCALE(field, scale)(values);
  }

  vector<Type> eta = X * beta + Z * u;
  if (tweedie.size() == 0) {
    for (int i = 0; i < y.size(); i++) nll -= dpois(y(i), exp(eta(i)), true);
  } else {
    Type power = 1 + invlogit(tweedie(0)), dispersion = exp(tweedie(1));
    for (int i = 0; i < y.size(); i++) nll -= dtweedie(y(i), exp(eta(i)), dispersion, power, true);
    ADREPORT(power);
    ADREPORT(dispersion);
  }
  ADREPORT(beta);
  return nll;
}
