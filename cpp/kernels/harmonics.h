// Real spherical harmonics of a unit vector and their gradient, in e3nn's order and sign, with
// |Y_l|^2 = 2l + 1. The polar axis is y:
//   Y_{l,+m}, Y_{l,-m} = norm(l, m) * d^m P_l / dy^m * (real, imaginary part of (z + ix)^m)
#pragma once

#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

// sqrt((2l + 1) (2 - [m = 0]) (l - m)! / (l + m)!)
MLIP_INLINE constexpr double harmonic_norm(int l, int m) {
  constexpr double norms[7][7] = {
      {1.0},
      {1.7320508075688772, 1.7320508075688772},
      {2.23606797749979, 1.2909944487358056, 0.6454972243679028},
      {2.6457513110645907, 1.0801234497346435, 0.3415650255319866, 0.13944333775567927},
      {3.0, 0.9486832980505138, 0.22360679774997896, 0.05976143046671968, 0.021128856368212913},
      {3.3166247903554, 0.8563488385776752, 0.1618347187425374, 0.033034373632170495,
       0.007786276535852612, 0.0024622368345219954},
      {3.605551275463989, 0.7867957924694432, 0.12440333788202983, 0.02073388964700497,
       0.003785473021495816, 0.000807065559927745, 0.00023297975913897983}};
  return norms[l][m];
}

// T is the scalar type, N the number type. With `IsUnit`, |Y_l| = 1.
template <class T, class N, int kHighest = kMaxDegree, bool IsUnit = false>
class Harmonics {
 public:
  MLIP_INLINE explicit Harmonics(const N (&unit)[3]) {
    real_[0] = N{} + T(1);
    imaginary_[0] = N{};
    MLIP_UNROLL
    for (int m = 1; m <= kHighest; ++m) {
      real_[m] = real_[m - 1] * unit[2] - imaginary_[m - 1] * unit[0];
      imaginary_[m] = imaginary_[m - 1] * unit[2] + real_[m - 1] * unit[0];
    }
    T diagonal = 1;  // (2m - 1)!!
    MLIP_UNROLL
    for (int m = 0; m <= kHighest; ++m) {
      legendre_[m][m] = N{} + diagonal;
      diagonal *= T(2 * m + 1);
      MLIP_UNROLL
      for (int l = m + 1; l <= kHighest; ++l) {
        legendre_[l][m] = unit[1] * legendre_[l - 1][m] * (T(2 * l - 1) / T(l - m));
        if (l > m + 1) legendre_[l][m] += legendre_[l - 2][m] * (T(1 - l - m) / T(l - m));
      }
    }
  }

  // Fills values[0 .. (max_degree + 1)^2].
  MLIP_INLINE void evaluate(int max_degree, N* values) const {
    MLIP_UNROLL
    for (int l = 0; l <= kHighest; ++l) {
      if (l > max_degree) continue;
      MLIP_UNROLL
      for (int m = 0; m <= l; ++m) {
        const N polar = legendre_[l][m] * norm(l, m);
        values[l * l + l + m] = polar * real_[m];
        if (m > 0) values[l * l + l - m] = polar * imaginary_[m];
      }
    }
  }

  // The gradient of sum_j grad_outputs[j] * Y_j with respect to the three components, taken as
  // independent. Y_0 is constant, so grad_outputs[0] is not read.
  MLIP_INLINE void pull_back(int max_degree, const N* grad_outputs, N (&gradient)[3]) const {
    gradient[0] = gradient[1] = gradient[2] = N{};
    MLIP_UNROLL
    for (int l = 1; l <= kHighest; ++l) {
      if (l > max_degree) continue;
      gradient[1] += grad_outputs[l * l + l] * legendre_[l][1] * norm(l, 0);
      MLIP_UNROLL
      for (int m = 1; m <= l; ++m) {
        const N cosine = grad_outputs[l * l + l + m] * norm(l, m);
        const N sine = grad_outputs[l * l + l - m] * norm(l, m);
        const N polar = legendre_[l][m] * T(m);
        gradient[0] += polar * (sine * real_[m - 1] - cosine * imaginary_[m - 1]);
        gradient[2] += polar * (cosine * real_[m - 1] + sine * imaginary_[m - 1]);
        if (m < l) gradient[1] += legendre_[l][m + 1] * (cosine * real_[m] + sine * imaginary_[m]);
      }
    }
  }

 private:
  static MLIP_INLINE constexpr T norm(int l, int m) {
    return T(harmonic_norm(l, m) / (IsUnit ? harmonic_norm(l, 0) : 1));
  }

  N real_[kHighest + 1];
  N imaginary_[kHighest + 1];
  N legendre_[kHighest + 1][kHighest + 1];
};

// The gradient with respect to an edge vector, from those of its length (grad_outputs[0]) and its
// harmonics (the rest).
template <class T, class N>
MLIP_INLINE void edge_vector_gradient(const N (&unit)[3], const N& inverse_length, int max_degree,
                                      const N* grad_outputs, N (&gradient)[3]) {
  N angular[3];
  Harmonics<T, N>(unit).pull_back(max_degree, grad_outputs, angular);
  const N outward = angular[0] * unit[0] + angular[1] * unit[1] + angular[2] * unit[2];
  const N radial = grad_outputs[0] - outward * inverse_length;
  MLIP_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    gradient[axis] = angular[axis] * inverse_length + unit[axis] * radial;
  }
}

}  // namespace torchmlip::MLIP_TARGET
