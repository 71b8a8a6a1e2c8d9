// Compiled once for each instruction set, as kernels.cpp is.
#include <cmath>

#include "kernels/cpu/matrix_product.h"

namespace torchmlip::MLIP_TARGET {

template <class T>
void soap_direction(const SoapFactors& factors, int64_t count, T* __restrict gradient,
                    T* __restrict fast, T* __restrict slow, T* __restrict variance) {
  const T fast_rate = T(factors.fast_rate), slow_rate = T(factors.slow_rate),
          variance_rate = T(factors.variance_rate), latest_share = T(factors.latest_share),
          slow_weight = T(factors.slow_weight), epsilon = T(factors.epsilon);
  for (int64_t i = 0; i < count; ++i) {
    const T latest = gradient[i];
    fast[i] += fast_rate * (latest - fast[i]);
    slow[i] += slow_rate * (latest - slow[i]);
    variance[i] += variance_rate * (latest * latest - variance[i]);
    const T direction = fast[i] + latest_share * (latest - fast[i]) + slow_weight * slow[i];
    gradient[i] = direction / (std::sqrt(variance[i]) + epsilon);
  }
}

extern const TrainingKernels<float> kFloatTraining = {matrix_product<float>, soap_direction<float>};
extern const TrainingKernels<double> kDoubleTraining = {matrix_product<double>,
                                                        soap_direction<double>};

}  // namespace torchmlip::MLIP_TARGET
