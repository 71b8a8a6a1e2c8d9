// Instantiates every kernel body as device code, with one channel for each thread.
#include "kernels/convolution.h"
#include "kernels/harmonics.h"
#include "kernels/polynomial.h"
#include "kernels/spline.h"

using namespace torchmlip;
using namespace torchmlip::any_target;

template <class T, class N>
__global__ void run_bodies(PolynomialTerms terms, N* numbers, T* plain) {
  N* own = numbers + 1024 * threadIdx.x;
  const N unit[3] = {own[0], own[1], own[2]};
  N taps[kSplineTaps], slopes[kSplineTaps], gradient[3];
  Harmonics<T, N>(unit).evaluate(3, own + 8);
  spline_taps<T>(own[3], taps, slopes);

  T moments[3][3] = {};
  add_edge_to_moments(taps[2], unit, unit, moments);
  edge_feature_gradients(moments, slopes[2], unit, unit, gradient, own[4]);
  add_harmonic_gradients(moments, taps[3], gradient, own + 32);
  edge_vector_gradient<T>(unit, own[5], 3, own + 32, gradient);
  own[6] = gradient[0];

  const auto coefficient = [&](int term) { return plain[term]; };
  evaluate_polynomial(terms, coefficient, own, own + 100, own + 200);
  polynomial_gradient(terms, coefficient, own, plain, own + 300, own + 400, own + 500,
                      [&](int term, const N& value) { atomicAdd(plain + term, result_of(value)); });
}

template __global__ void run_bodies<float, float>(PolynomialTerms, float*, float*);
template __global__ void run_bodies<double, Dual<double>>(PolynomialTerms, Dual<double>*, double*);
