// GemNet's sum over triplets, through the moments of each atom's edges:
//   output[e, l] = sum over the atom's other edges f of P_l(u_e . u_f) * feature[f]
// The harmonics are scaled so that those of degree l sum to P_l in a product.
//
// Such a body works on one atom. `Lanes` (cpu/atom_lanes.h, cuda/atom_lanes.h) says which channels.
#pragma once

#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

template <class T, class Lanes>
class TripletBody {
  using Job = Triplets<T>;
  using N = typename Lanes::N;
  using S = typename Lanes::S;

 public:
  MLIP_INLINE TripletBody(const Job& job, const Lanes& lanes, int64_t atom)
      : job_(job),
        lanes_(lanes),
        begin_(job.offsets[atom]),
        end_(job.offsets[atom + 1]),
        count_(job.degrees * job.degrees) {}

  MLIP_INLINE void forward(T* output) const {
    sum_moments(0, [&](int64_t e, int, int64_t c) { return feature(e, c); });
    for (int64_t e = begin_; e < end_; ++e) {
      lanes_.for_each([&](int64_t c) {
        const N own = feature(e, c) * T(-1);
        for (int l = 0; l < job_.degrees; ++l) {
          lanes_.add(output + place(e, l, c), result_of(own + projected(0, e, l, c)));
        }
      });
    }
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) const {
    const auto grad_output = [&](int64_t e, int l, int64_t c) {
      return lanes_.load(grad_outputs + place(e, l, c));
    };
    sum_moments(0, [&](int64_t e, int, int64_t c) { return feature(e, c); });
    sum_moments(count_, grad_output);
    for (int64_t e = begin_; e < end_; ++e) {
      lanes_.for_each([&](int64_t c) {
        N sum{};
        for (int l = 0; l < job_.degrees; ++l)
          sum += projected(count_, e, l, c) + grad_output(e, l, c) * T(-1);
        lanes_.add(gradients.of[Job::kFeatures] + e * job_.channels + c, result_of(sum));
      });
      for (int l = 0, j = 0; l < job_.degrees; ++l) {
        for (; j < (l + 1) * (l + 1); ++j) {
          typename Lanes::Sum sum{};
          lanes_.for_each([&](int64_t c) {
            sum += lanes_.scratch(j, c) * grad_output(e, l, c) +
                   lanes_.scratch(count_ + j, c) * feature(e, c);
          });
          lanes_.add_scalar(gradients.of[Job::kHarmonics] + e * count_ + j, lanes_.total(sum));
        }
      }
    }
  }

 private:
  MLIP_INLINE N feature(int64_t e, int64_t c) const {
    return lanes_.load(job_.inputs[Job::kFeatures], e * job_.channels + c);
  }
  MLIP_INLINE S harmonic(int64_t e, int j) const {
    return lanes_.scalar(job_.inputs[Job::kHarmonics], e * count_ + j);
  }
  MLIP_INLINE int64_t place(int64_t e, int l, int64_t c) const {
    return (e * job_.degrees + l) * job_.channels + c;
  }

  // Fills the scratch from row `first` on with the sums of harmonic * value(edge, degree, channel).
  template <class Value>
  MLIP_INLINE void sum_moments(int first, const Value& value) const {
    lanes_.for_each([&](int64_t c) {
      for (int j = 0; j < count_; ++j) lanes_.scratch(first + j, c) = N{};
      for (int64_t e = begin_; e < end_; ++e) {
        for (int l = 0, j = 0; l < job_.degrees; ++l) {
          const auto factor = value(e, l, c);
          for (; j < (l + 1) * (l + 1); ++j)
            lanes_.scratch(first + j, c) += harmonic(e, j) * factor;
        }
      }
    });
  }

  MLIP_INLINE N projected(int first, int64_t e, int l, int64_t c) const {
    N sum{};
    for (int j = l * l; j < (l + 1) * (l + 1); ++j)
      sum += lanes_.scratch(first + j, c) * harmonic(e, j);
    return sum;
  }

  const Job& job_;
  const Lanes lanes_;
  const int64_t begin_, end_;
  const int count_;  // of harmonics
};

}  // namespace torchmlip::MLIP_TARGET
