// The model of designs.ABSORPTION for TMB: minus the log joint density of the data and the random effects.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(Subject);
  DATA_VECTOR(Dose);
  DATA_VECTOR(Time);
  DATA_VECTOR(conc);
  PARAMETER_VECTOR(typical);
  PARAMETER_VECTOR(log_scales);
  PARAMETER_VECTOR(on_ka);
  PARAMETER_VECTOR(on_clearance);

  vector<Type> scales = exp(log_scales);
  vector<Type> kas = exp(typical[1] + on_ka), clearances = exp(typical[2] + on_clearance);
  Type ke = exp(typical[0]);
  Type total = dnorm(on_ka, Type(0), scales[0], true).sum() + dnorm(on_clearance, Type(0), scales[1], true).sum();
  for (int row = 0; row < conc.size(); row++) {
    Type ka = kas[Subject[row]], height = Dose[row] * ke * ka / (clearances[Subject[row]] * (ka - ke));
    total += dnorm(conc[row], height * (exp(-ke * Time[row]) - exp(-ka * Time[row])), scales[2], true);
  }
  return -total;
}
