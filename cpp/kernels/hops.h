// GemNet's sum over quadruplets c-a-b-d, hop by hop, for one atom a. With (x, y, z) a direction in
// the frame of the hop a-b, and w = x + iy:
//   output[c, (l, m)] = sum over hops and d of d^m P_l(z_c) * Re((conj(w_c) * w_d * s_d)^m)
//                                              * feature[d] * sum_k P_k(z_d) * filter[hop, k]
// where s = 1 / sqrt(1 - softening * z^2), and neither b = c, d = a nor d = c.
//
// The far side is summed once for each hop, into 2 * degrees - 1 moments. Each near edge c reads
// them, less the term in which d is c itself. kernels/triplets.h says what `Lanes` is.
#pragma once

#include <cmath>

#include "kernels/hop_geometry.h"

namespace torchmlip::MLIP_TARGET {

template <class T, class Lanes>
class HopBody {
  using Job = Hops<T>;
  using N = typename Lanes::N;
  using S = typename Lanes::S;
  using Sum = typename Lanes::Sum;

  // The first rows of the scratch's parts. A part is m = 0, then each m's real and imaginary row.
  static constexpr int kRows = 2 * kMostDegrees - 1;
  static constexpr int kAll = 0, kOthers = kRows, kByAll = 2 * kRows, kByOthers = 3 * kRows;

 public:
  MLIP_INLINE HopBody(const Job& job, const Lanes& lanes, int64_t atom)
      : job_(job), lanes_(lanes), atom_(atom), degrees_(job.degrees) {}

  MLIP_INLINE void forward(T* output) {
    for (hop_ = job_.hop_offsets[atom_]; hop_ < job_.hop_offsets[atom_ + 1]; ++hop_) {
      start_hop();
      for_near_edges([&](int64_t slot, int64_t first, int64_t same) {
        add_near(slot, same < 0 ? kAll : kOthers, output + first);
      });
    }
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) {
    for (hop_ = job_.hop_offsets[atom_]; hop_ < job_.hop_offsets[atom_ + 1]; ++hop_) {
      start_hop();
      clear(kByAll);
      HopFrame<S> by_frame{};
      for_near_edges([&](int64_t slot, int64_t first, int64_t same) {
        if (same >= 0) clear(kByOthers);
        pull_back_near(slot, same < 0 ? kAll : kOthers, grad_outputs + first, by_frame, gradients);
        if (same < 0) return;
        for_rows([&](int row, int64_t c) { at(kByAll + row, c) += at(kByOthers + row, c); });
        pull_back_far(same, kByOthers, T(-1), by_frame, gradients);
      });
      for_far_edges([&](int64_t slot) { pull_back_far(slot, kByAll, T(1), by_frame, gradients); });
      MLIP_UNROLL
      for (int k = 0; k < 9; ++k) {
        lanes_.add_scalar(gradients.of[Job::kFrames] + 9 * hop_ + k, by_frame.rows[k / 3][k % 3]);
      }
    }
  }

 private:
  MLIP_INLINE N& at(int row, int64_t c) const { return lanes_.scratch(row, c); }
  MLIP_INLINE const T* vector(int64_t slot) const { return job_.slot_vectors + 3 * slot; }
  MLIP_INLINE const T* hop_vector() const { return job_.hop_vectors + 3 * hop_; }
  MLIP_INLINE int64_t filter_place(int l, int64_t c) const {
    return (hop_ * degrees_ + l) * job_.channels + c;
  }

  template <class Work>
  MLIP_INLINE void for_rows(const Work& work) const {
    for (int row = 0; row < 2 * degrees_ - 1; ++row)
      lanes_.for_each([&](int64_t c) { work(row, c); });
  }
  MLIP_INLINE void clear(int part) const {
    for_rows([&](int row, int64_t c) { at(part + row, c) = N{}; });
  }

  template <class Work>
  MLIP_INLINE void for_far_edges(const Work& work) const {
    const int64_t end = job_.hop_ends[hop_], first = end * job_.slots;
    const T origin[3] = {};
    for (int64_t slot = first; slot < first + job_.counts[end]; ++slot) {
      if (!coincide(hop_vector(), T(1), vector(slot), origin)) work(slot);
    }
  }

  // work(slot, the edge's first output, the far slot with the same atom or -1). With such a slot,
  // kOthers holds the moments without it.
  template <class Work>
  MLIP_INLINE void for_near_edges(const Work& work) const {
    const int64_t outputs = degrees_ * (degrees_ + 1) / 2 * job_.channels;
    for (int64_t edge = job_.offsets[atom_], slot = atom_ * job_.slots;
         edge < job_.offsets[atom_ + 1]; ++edge, ++slot) {
      if (coincide(hop_vector(), T(0), hop_vector(), vector(slot))) continue;
      const int64_t same = far_slot_of(vector(slot));
      if (same >= 0) {
        for_rows([&](int row, int64_t c) { at(kOthers + row, c) = at(kAll + row, c); });
        add_far(same, kOthers, T(-1));
      }
      work(slot, edge * outputs, same);
    }
  }

  MLIP_INLINE int64_t far_slot_of(const T* near) const {
    const T x = near[0] - hop_vector()[0], y = near[1] - hop_vector()[1],
            z = near[2] - hop_vector()[2];
    if (x * x + y * y + z * z > T(1.01) * job_.cutoff * job_.cutoff) return -1;
    const int64_t end = job_.hop_ends[hop_], first = end * job_.slots;
    for (int64_t slot = first; slot < first + job_.counts[end]; ++slot) {
      if (coincide(hop_vector(), T(1), vector(slot), near)) return slot;
    }
    return -1;
  }

  MLIP_INLINE void start_hop() {
    MLIP_UNROLL
    for (int k = 0; k < 9; ++k) {
      frame_.rows[k / 3][k % 3] = lanes_.scalar(job_.inputs[Job::kFrames], 9 * hop_ + k);
    }
    clear(kAll);
    for_far_edges([&](int64_t slot) { add_far(slot, kAll, T(1)); });
  }

  struct Direction {
    S unit[3];
    Complex<S> w;
    S z;
  };

  MLIP_INLINE Direction direction(int64_t slot) const {
    Direction found;
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k)
      found.unit[k] = lanes_.scalar(job_.inputs[Job::kUnits], 3 * slot + k);
    found.w = {frame_.coordinate(0, found.unit), frame_.coordinate(1, found.unit)};
    found.z = frame_.coordinate(2, found.unit);
    return found;
  }

  MLIP_INLINE void pull_back_direction(int64_t slot, const Direction& d, const S (&grad_local)[3],
                                       HopFrame<S>& by_frame,
                                       const AtomGradients<T>& gradients) const {
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k) {
      S grad_unit{};
      MLIP_UNROLL
      for (int row = 0; row < 3; ++row) {
        grad_unit += grad_local[row] * frame_.rows[row][k];
        by_frame.rows[row][k] += grad_local[row] * d.unit[k];
      }
      lanes_.add_scalar(gradients.of[Job::kUnits] + 3 * slot + k, grad_unit);
    }
  }

  MLIP_INLINE S stretch(const S& z) const {
    if (job_.softening == 0) return S{} + T(1);
    const S rest = z * z * -job_.softening + T(1);
    return inverse_root_from(rest, T(1) / T(sqrt(value_of(rest))));
  }

  // The sum over degrees of factors[l] * filter[l].
  MLIP_INLINE N filtered(const S (&factors)[kMostDegrees], int64_t c) const {
    N sum{};
    MLIP_UNROLL
    for (int l = 0; l < kMostDegrees; ++l) {
      if (l < degrees_)
        sum += lanes_.load(job_.inputs[Job::kFilters], filter_place(l, c)) * factors[l];
    }
    return sum;
  }

  MLIP_INLINE void powers_of(const Direction& d, const S& stretch,
                             Complex<S> (&powers)[kMostDegrees]) const {
    powers[0] = {S{} + T(1), S{}};
    powers[1] = {d.w.real * stretch, d.w.imaginary * stretch};
    MLIP_UNROLL
    for (int m = 2; m < kMostDegrees; ++m) powers[m] = powers[m / 2] * powers[m - m / 2];
  }

  MLIP_OUTLINE void add_far(int64_t slot, int part, T sign) const {
    const Direction d = direction(slot);
    S legendre[kMostDegrees];
    Complex<S> powers[kMostDegrees];
    legendre_derivatives<T>(0, d.z, legendre);
    powers_of(d, stretch(d.z), powers);
    lanes_.for_each([&](int64_t c) {
      const N feature = lanes_.load(job_.inputs[Job::kFeatures], slot * job_.channels + c);
      const N term = feature * sign * filtered(legendre, c);
      at(part, c) += term;
      MLIP_UNROLL
      for (int m = 1; m < kMostDegrees; ++m) {
        if (m >= degrees_) continue;
        at(part + 2 * m - 1, c) += term * powers[m].real;
        at(part + 2 * m, c) += term * powers[m].imaginary;
      }
    });
  }

  MLIP_OUTLINE void pull_back_far(int64_t slot, int part, T sign, HopFrame<S>& by_frame,
                                  const AtomGradients<T>& gradients) const {
    const Direction d = direction(slot);
    const S s = stretch(d.z);
    S legendre[kMostDegrees], slopes[kMostDegrees];
    Complex<S> powers[kMostDegrees];
    legendre_derivatives<T>(0, d.z, legendre);
    legendre_derivatives<T>(1, d.z, slopes);
    powers_of(d, s, powers);
    Sum grad_x{}, grad_y{}, grad_z{};
    lanes_.for_each([&](int64_t c) {
      N grad_term = at(part, c), along_x{}, along_y{};
      MLIP_UNROLL
      for (int m = 1; m < kMostDegrees; ++m) {
        if (m >= degrees_) continue;
        const N real = at(part + 2 * m - 1, c), imaginary = at(part + 2 * m, c);
        const Complex<S> slope{powers[m - 1].real * T(m), powers[m - 1].imaginary * T(m)};
        grad_term += real * powers[m].real + imaginary * powers[m].imaginary;
        along_x += real * slope.real + imaginary * slope.imaginary;
        along_y += imaginary * slope.real + real * -slope.imaginary;
      }
      const int64_t place = slot * job_.channels + c;
      const N feature = lanes_.load(job_.inputs[Job::kFeatures], place) * sign;
      const N filter = filtered(legendre, c), grad_filter = grad_term * feature,
              term = feature * filter;
      lanes_.add_shared(gradients.of[Job::kFeatures] + place, result_of(grad_term * filter * sign));
      grad_x += along_x * term;
      grad_y += along_y * term;
      grad_z += grad_filter * filtered(slopes, c);
      MLIP_UNROLL
      for (int l = 0; l < kMostDegrees; ++l) {
        if (l >= degrees_) continue;
        lanes_.add(gradients.of[Job::kFilters] + filter_place(l, c),
                   result_of(grad_filter * legendre[l]));
      }
    });
    const S x = lanes_.total(grad_x) * s, y = lanes_.total(grad_y) * s;
    const S grad_stretch = (x * d.w.real + y * d.w.imaginary) * (s * s * d.z * job_.softening);
    pull_back_direction(slot, d, {x, y, lanes_.total(grad_z) + grad_stretch}, by_frame, gradients);
  }

  // The moments of one m, turned to the near edge.
  MLIP_INLINE N turned(int part, int m, const Complex<S>& power, int64_t c) const {
    if (m == 0) return at(part, c);
    return at(part + 2 * m - 1, c) * power.real + at(part + 2 * m, c) * power.imaginary;
  }

  MLIP_INLINE int64_t output_place(int l, int m, int64_t c) const {
    return (l * (l + 1) / 2 + m) * job_.channels + c;
  }

  MLIP_OUTLINE void add_near(int64_t slot, int part, T* output) const {
    const Direction d = direction(slot);
    Complex<S> power{S{} + T(1), S{}};
    MLIP_UNROLL
    for (int m = 0; m < kMostDegrees; ++m) {
      if (m >= degrees_) continue;
      S legendre[kMostDegrees];
      legendre_derivatives<T>(m, d.z, legendre);
      lanes_.for_each([&](int64_t c) {
        const N moment = turned(part, m, power, c);
        MLIP_UNROLL
        for (int l = 0; l < kMostDegrees; ++l) {
          if (l >= m && l < degrees_)
            lanes_.add(output + output_place(l, m, c), result_of(moment * legendre[l]));
        }
      });
      power = power * d.w;
    }
  }

  // Adds to the gradient with respect to `part`, which lies two parts behind it.
  MLIP_OUTLINE void pull_back_near(int64_t slot, int part, const T* grad_outputs,
                                   HopFrame<S>& by_frame, const AtomGradients<T>& gradients) const {
    const Direction d = direction(slot);
    const int grad_part = part + kByAll;
    Complex<S> power{S{} + T(1), S{}}, slope{};
    S legendre[kMostDegrees], slopes[kMostDegrees];
    legendre_derivatives<T>(0, d.z, slopes);
    Sum grad_x{}, grad_y{}, grad_z{};
    MLIP_UNROLL
    for (int m = 0; m < kMostDegrees; ++m) {
      if (m >= degrees_) continue;
      MLIP_UNROLL
      for (int l = 0; l < kMostDegrees; ++l) legendre[l] = slopes[l];
      legendre_derivatives<T>(m + 1, d.z, slopes);
      lanes_.for_each([&](int64_t c) {
        N grad_moment{}, along_z{};
        MLIP_UNROLL
        for (int l = 0; l < kMostDegrees; ++l) {
          if (l < m || l >= degrees_) continue;
          const auto grad_output = lanes_.load(grad_outputs + output_place(l, m, c));
          grad_moment += legendre[l] * grad_output;
          if (l > m) along_z += slopes[l] * grad_output;
        }
        grad_z += along_z * turned(part, m, power, c);
        if (m == 0) {
          at(grad_part, c) += grad_moment;
          return;
        }
        grad_x += grad_moment * turned(part, m, slope, c);
        grad_y += grad_moment * turned(part, m, {-slope.imaginary, slope.real}, c);
        at(grad_part + 2 * m - 1, c) += grad_moment * power.real;
        at(grad_part + 2 * m, c) += grad_moment * power.imaginary;
      });
      slope = {power.real * T(m + 1), power.imaginary * T(m + 1)};
      power = power * d.w;
    }
    pull_back_direction(slot, d, {lanes_.total(grad_x), lanes_.total(grad_y), lanes_.total(grad_z)},
                        by_frame, gradients);
  }

  const Job job_;
  const Lanes lanes_;
  const int64_t atom_;
  const int degrees_;
  int64_t hop_ = 0;
  HopFrame<S> frame_{};
};

}  // namespace torchmlip::MLIP_TARGET
