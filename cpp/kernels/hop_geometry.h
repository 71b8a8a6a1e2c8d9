// An edge's direction as a hop sees it. In the hop's frame, z is the cosine of the angle between
// the two, and the powers of x + iy carry the dihedral, so that no angle is ever formed.
#pragma once

#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

// values[l] = d^m P_l / dz^m for l from m on, and zero below.
template <class T, class S>
MLIP_INLINE void legendre_derivatives(int m, const S& z, S (&values)[kMostDegrees]) {
  T diagonal = 1;  // (2m - 1)!!
  MLIP_UNROLL
  for (int l = 0; l < kMostDegrees; ++l) {
    if (l <= m) {
      values[l] = S{} + (l == m ? diagonal : T(0));
      diagonal *= T(2 * l + 1);
      continue;
    }
    values[l] = values[l - 1] * (z * (T(2 * l - 1) / T(l - m)));
    if (l > m + 1) values[l] += values[l - 2] * (T(1 - l - m) / T(l - m));
  }
}

template <class S>
struct Complex {
  S real, imaginary;

  MLIP_INLINE Complex operator*(const Complex& other) const {
    return {real * other.real - imaginary * other.imaginary,
            real * other.imaginary + imaginary * other.real};
  }
};

// Three rows: two directions normal to the hop, and the hop's own.
template <class S>
struct HopFrame {
  S rows[3][3];

  MLIP_INLINE S coordinate(int row, const S (&unit)[3]) const {
    return rows[row][0] * unit[0] + rows[row][1] * unit[1] + rows[row][2] * unit[2];
  }
};

// Whether a + sign * b and c are the same vector, to 0.001 Angstrom.
template <class T>
MLIP_INLINE bool coincide(const T* a, T sign, const T* b, const T* c) {
  T squared = 0;
  for (int k = 0; k < 3; ++k) squared += (a[k] + sign * b[k] - c[k]) * (a[k] + sign * b[k] - c[k]);
  return squared < T(1e-6);
}

}  // namespace torchmlip::MLIP_TARGET
