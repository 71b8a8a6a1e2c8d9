// GemNet's sum over quadruplets c-a-b-d, hop by hop, for one atom a. With (x, y, z) a direction in
// the frame of the hop a-b, and w = x + iy:
//   output[c, (l, m)] = sum over hops and d of d^m P_l(z_c) * Re((conj(w_c) * w_d * s_d)^m)
//                                              * feature[d] * sum_k P_k(z_d) * filter[hop, k]
// where s = 1 / sqrt(1 - softening * z^2), and neither b = c, d = a nor d = c.
//
// The far side is summed once for each hop, into a real and an imaginary moment for each m. Each
// near edge c reads them, less the term in which d is c itself.
#pragma once

#include "kernels/hop_geometry.h"

namespace torchmlip::MLIP_TARGET {

template <class T, class Lanes>
class AtomBody<Hops<T>, Lanes> {
  MLIP_ATOM_TYPES;
  using Job = Hops<T>;

 public:
  MLIP_INLINE AtomBody(const Job& job, T* memory, int64_t place)
      : job_(job),
        place_(place),
        channels_(job.channels),
        scratch_(memory, job.scratch_numbers()),
        near_(job, scratch_.take(job.side_planes() * job.plane_numbers()), 0),
        far_(job, scratch_.take(job.side_planes() * job.plane_numbers()), job.softening),
        terms_(scratch_.take((job.slots + 1) * channels_)),
        filtered_(scratch_.take(job.slots * channels_)),
        moments_(scratch_.take(2 * job.degrees * channels_)),
        grad_moments_(scratch_.take(2 * job.degrees * channels_)),
        by_near_(scratch_.rest) {
    near_.read(job.atoms ? job.atoms[place] : place, job.offsets[place + 1] - job.offsets[place]);
    (terms_ + job.slots * channels_).clear(channels_);
  }

  MLIP_INLINE void forward(T* output) {
    for (int64_t c = 0; c < near_.count; ++c) {
      for (int64_t row = 0; row < output_rows(); ++row) {
        A::for_each(channels_, [&](int64_t i) { A::put(output + place(c, row) + i, N{}); });
      }
    }
    for (hop_ = job_.hop_offsets[place_]; hop_ < job_.hop_offsets[place_ + 1]; ++hop_) {
      start_hop(1);
      for (int64_t c = 0; c < near_.count; ++c) {
        if (of_near_[c] != kLeftOut) add_near(c, output + place(c, 0));
      }
    }
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) {
    clear_moments(by_near(job_.slots)), near_.clear_gradients();
    for (hop_ = job_.hop_offsets[place_]; hop_ < job_.hop_offsets[place_ + 1]; ++hop_) {
      start_hop(2), far_.clear_gradients();
      for (int64_t c = 0; c < near_.count; ++c) pull_back_near(c, grad_outputs + place(c, 0));
      A::for_each(channels_, [&](int64_t i) {
        A::template combine<5>(
            2 * job_.degrees, near_.count,
            [&](int64_t row, int64_t c) { return by_near(c).at(row * channels_ + i); },
            [&](int64_t row, const N& sum) { grad_moments_.store(row * channels_ + i, sum); });
      });
      for (int64_t d = 0; d < far_.count; ++d) pull_back_far(d, gradients.of[Job::kFeatures]);
      A::for_each(channels_, [&](int64_t i) {
        A::template combine<5>(
            job_.degrees, far_.count,
            [&](int64_t l, int64_t d) {
              return filtered_.at(d * channels_ + i) * far_.legendre(0, l, d);
            },
            [&](int64_t l, const N& sum) {
              A::add(gradients.of[Job::kFilters] + filter_place(l) + i, sum);
            });
      });
      T* const grad_frame = gradients.of[Job::kFrames] + hop_ * job_.frame_stride;
      near_.pull_back(frame_, grad_frame), far_.pull_back(frame_, grad_frame);
      far_.hand_over(gradients.of[Job::kUnits]);
    }
    near_.hand_over(gradients.of[Job::kUnits]);
  }

 private:
  MLIP_INLINE int64_t output_rows() const { return job_.degrees * (job_.degrees + 1) / 2; }
  MLIP_INLINE int64_t place(int64_t c, int64_t row) const {
    return ((job_.offsets[place_] + c) * output_rows() + row) * channels_;
  }
  MLIP_INLINE int64_t filter_place(int64_t l) const {
    return (hop_ * job_.degrees + l) * channels_;
  }
  MLIP_INLINE N filter(int64_t l, int64_t i) const {
    return A::load(job_.inputs[Job::kFilters], filter_place(l) + i);
  }
  MLIP_INLINE int64_t feature_place(int64_t d) const { return (first_far_ + d) * channels_; }
  MLIP_INLINE N feature(int64_t d, int64_t i) const {
    return A::load(job_.inputs[Job::kFeatures], feature_place(d) + i);
  }
  MLIP_INLINE int64_t moment_place(int64_t m, int part) const { return (2 * m + part) * channels_; }
  // The gradient of the moments that one near edge reads.
  MLIP_INLINE Numbers by_near(int64_t c) const {
    return by_near_ + c * 2 * job_.degrees * channels_;
  }
  MLIP_INLINE void clear_moments(Numbers moments) const {
    for (int64_t row = 0; row < 2 * job_.degrees; ++row)
      (moments + row * channels_).clear(channels_);
  }

  MLIP_INLINE void start_hop(int far_orders) {
    const int32_t* const matches = job_.matches + hop_ * (1 + 2 * job_.slots);
    of_near_ = matches + 1, of_far_ = of_near_ + job_.slots;
    first_far_ = job_.hop_ends[hop_] * job_.slots;
    MLIP_UNROLL
    for (int k = 0; k < 9; ++k) {
      frame_[k] = A::scalar(job_.inputs[Job::kFrames], hop_ * job_.frame_stride + k);
    }
    far_.read(job_.hop_ends[hop_], *matches);
    far_.turn_to(frame_, far_orders);
    near_.turn_to(frame_, kMostDegrees);
    A::for_each(channels_, [&](int64_t i) {
      A::combine(
          far_.count, job_.degrees,
          [&](int64_t d, int64_t l) { return filter(l, i) * far_.legendre(0, l, d); },
          [&](int64_t d, const N& sum) {
            filtered_.store(d * channels_ + i, sum);
            terms_.store(d * channels_ + i, of_far_[d] == kLeftOut ? N{} : sum * feature(d, i));
          });
      A::template combine<5>(
          2 * job_.degrees, far_.count,
          [&](int64_t row, int64_t d) {
            return terms_.at(d * channels_ + i) * far_.power(0, row, d);
          },
          [&](int64_t row, const N& sum) { moments_.store(row * channels_ + i, sum); });
    });
  }

  // The moments without the far edge that ends at the near one's atom. Without such an edge, a term
  // of zero is taken off.
  struct Others {
    N term;
    int64_t slot, channel;
  };
  MLIP_INLINE Others others_of(int64_t c, int64_t i) const {
    const int64_t same = of_near_[c];
    return {terms_.at(same * channels_ + i), same < job_.slots ? same : 0, i};
  }
  MLIP_INLINE N moment(const Others& others, int64_t m, int part) const {
    return moments_.at(moment_place(m, part) + others.channel) -
           others.term * far_.power(m, part, others.slot);
  }

  MLIP_INLINE void add_near(int64_t c, T* output) const {
    if (far_.count == 0) return;
    A::for_each(channels_, [&](int64_t i) {
      const Others others = others_of(c, i);
      MLIP_UNROLL
      for (int m = 0; m < kMostDegrees; ++m) {
        if (m >= job_.degrees) break;
        N turned = moment(others, m, 0);
        if (m > 0) {
          turned = turned * near_.power(m, 0, c) + moment(others, m, 1) * near_.power(m, 1, c);
        }
        MLIP_UNROLL
        for (int l = m; l < kMostDegrees; ++l) {
          if (l >= job_.degrees) break;
          A::add(output + (l * (l + 1) / 2 + m) * channels_ + i, turned * near_.legendre(m, l, c));
        }
      }
    });
  }

  // The slope of w^m along x is m w^(m - 1), and along y it is i times that.
  static MLIP_INLINE void add_turning(const HopSide<T, Lanes>& side, int m, int64_t slot,
                                      const N& real, const N& imaginary, N& x, N& y) {
    const S cosine = side.power(m - 1, 0, slot) * T(m), sine = side.power(m - 1, 1, slot) * T(m);
    x += real * cosine + imaginary * sine;
    y += imaginary * cosine - real * sine;
  }

  MLIP_INLINE void pull_back_near(int64_t c, const T* grad_outputs) const {
    const Numbers to = by_near(c);
    if (of_near_[c] == kLeftOut || far_.count == 0) return clear_moments(to);
    Sum grad_x{}, grad_y{}, grad_z{};
    A::for_each(channels_, [&](int64_t i) {
      const Others others = others_of(c, i);
      N x{}, y{}, z{};
      MLIP_UNROLL
      for (int m = 0; m < kMostDegrees; ++m) {
        if (m >= job_.degrees) break;
        N grad_turned{}, along_z{};
        MLIP_UNROLL
        for (int l = m; l < kMostDegrees; ++l) {
          if (l >= job_.degrees) break;
          const auto given = A::load(grad_outputs + (l * (l + 1) / 2 + m) * channels_ + i);
          grad_turned += near_.legendre(m, l, c) * given;
          if (l > m) along_z += near_.legendre(m + 1, l, c) * given;
        }
        const S cosine = near_.power(m, 0, c), sine = near_.power(m, 1, c);
        const N real = moment(others, m, 0), imaginary = m > 0 ? moment(others, m, 1) : N{};
        to.store(moment_place(m, 0) + i, grad_turned * cosine);
        to.store(moment_place(m, 1) + i, grad_turned * sine);
        z += along_z * (real * cosine + imaginary * sine);
        if (m > 0) add_turning(near_, m, c, real * grad_turned, imaginary * grad_turned, x, y);
      }
      grad_x += x, grad_y += y, grad_z += z;
    });
    near_.set_gradient(c, A::total(grad_x), A::total(grad_y), A::total(grad_z));
  }

  // Replaces the edge's filtered row by its gradient.
  MLIP_INLINE void pull_back_far(int64_t d, T* grad_features) const {
    const Numbers filtered = filtered_ + d * channels_;
    if (of_far_[d] == kLeftOut) return filtered.clear(channels_);
    const Numbers unread = by_near(of_far_[d]);
    Sum grad_x{}, grad_y{}, grad_z{};
    A::for_each(channels_, [&](int64_t i) {
      const auto given = [&](int m, int part) {
        return grad_moments_.at(moment_place(m, part) + i) - unread.at(moment_place(m, part) + i);
      };
      N grad_term = given(0, 0), x{}, y{}, slope{};
      MLIP_UNROLL
      for (int m = 1; m < kMostDegrees; ++m) {
        if (m >= job_.degrees) break;
        const N real = given(m, 0), imaginary = given(m, 1);
        grad_term += real * far_.power(m, 0, d) + imaginary * far_.power(m, 1, d);
        add_turning(far_, m, d, real, imaginary, x, y);
        slope += filter(m, i) * far_.legendre(1, m, d);
      }
      const N term = terms_.at(d * channels_ + i), grad_filtered = grad_term * feature(d, i);
      A::share(grad_features + feature_place(d) + i, grad_term * filtered.at(i));
      filtered.store(i, grad_filtered);
      grad_x += x * term, grad_y += y * term, grad_z += slope * grad_filtered;
    });
    far_.set_gradient(d, A::total(grad_x), A::total(grad_y), A::total(grad_z));
  }

  const Job& job_;
  const int64_t place_, channels_;
  typename A::Scratch scratch_;
  HopSide<T, Lanes> near_, far_;
  const Numbers terms_, filtered_;  // [far slots, channels]
  const Numbers moments_, grad_moments_, by_near_;
  int64_t hop_ = 0, first_far_ = 0;
  const int32_t *of_near_ = nullptr, *of_far_ = nullptr;
  S frame_[9] = {};
};

}  // namespace torchmlip::MLIP_TARGET
