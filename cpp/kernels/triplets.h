// GemNet's sum over triplets, through the moments of each atom's edges:
//   output[e, l] = sum over the atom's other edges f of P_l(u_e . u_f) * feature[f]
// The harmonics are scaled so that those of degree l sum to P_l in a product.
#pragma once

#include "kernels/atom_body.h"

namespace torchmlip::MLIP_TARGET {

template <class T, class Lanes>
class AtomBody<Triplets<T>, Lanes> {
  MLIP_ATOM_TYPES;
  using Job = Triplets<T>;

 public:
  MLIP_INLINE AtomBody(const Job& job, T* scratch, int64_t atom)
      : job_(job),
        begin_(job.offsets[atom]),
        edges_(job.offsets[atom + 1] - begin_),
        count_(job.degrees * job.degrees),
        moments_(typename A::Scratch(scratch, job.scratch_numbers()).rest),
        grad_moments_(moments_ + count_ * job.channels) {}

  MLIP_INLINE void forward(T* output) const {
    A::for_each(job_.channels, [&](int64_t c) {
      sum_moments(moments_, 0, count_, c, [&](int64_t e) { return feature(e, c); });
      for (int64_t l = 0; l < job_.degrees; ++l) {
        project(moments_, l * l, 2 * l + 1, c, [&](int64_t e, const N& sum) {
          A::put(output + place(e, l, c), sum - feature(e, c));
        });
      }
    });
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) const {
    const auto incoming = [&](int64_t e, int64_t l, int64_t c) {
      return A::load(grad_outputs + place(e, l, c));
    };
    A::for_each(job_.channels, [&](int64_t c) {
      sum_moments(moments_, 0, count_, c, [&](int64_t e) { return feature(e, c); });
      for (int64_t l = 0; l < job_.degrees; ++l) {
        sum_moments(grad_moments_, l * l, 2 * l + 1, c,
                    [&](int64_t e) { return incoming(e, l, c); });
      }
      project(grad_moments_, 0, count_, c, [&](int64_t e, N sum) {
        for (int64_t l = 0; l < job_.degrees; ++l) sum = sum + incoming(e, l, c) * T(-1);
        A::add(gradients.of[Job::kFeatures] + (begin_ + e) * job_.channels + c, sum);
      });
    });
    for (int64_t e = 0; e < edges_; ++e) {
      T* const to = gradients.of[Job::kHarmonics] + (begin_ + e) * job_.harmonic_stride;
      A::add_totals(to, count_, job_.channels, [&](int64_t j, int64_t c) {
        const int64_t i = j * job_.channels + c;
        return moments_.at(i) * incoming(e, degree_of(j), c) + grad_moments_.at(i) * feature(e, c);
      });
    }
  }

 private:
  // Bit j of the constant is set where a degree begins.
  static MLIP_INLINE int64_t degree_of(int64_t j) {
    return count_bits(0x1002010212ull & ((2ull << j) - 1));
  }
  MLIP_INLINE N feature(int64_t e, int64_t c) const {
    return A::load(job_.inputs[Job::kFeatures], (begin_ + e) * job_.channels + c);
  }
  MLIP_INLINE S harmonic(int64_t e, int64_t j) const {
    return A::scalar(job_.inputs[Job::kHarmonics], (begin_ + e) * job_.harmonic_stride + j);
  }
  MLIP_INLINE int64_t place(int64_t e, int64_t l, int64_t c) const {
    return ((begin_ + e) * job_.degrees + l) * job_.channels + c;
  }

  // These two work on `count` harmonics from `first` on.
  template <class Value>
  MLIP_INLINE void sum_moments(Numbers moments, int64_t first, int64_t count, int64_t c,
                               const Value& value) const {
    A::template combine<5>(
        count, edges_, [&](int64_t j, int64_t e) { return harmonic(e, first + j) * value(e); },
        [&](int64_t j, const N& sum) { moments.store((first + j) * job_.channels + c, sum); });
  }
  template <class Emit>
  MLIP_INLINE void project(Numbers moments, int64_t first, int64_t count, int64_t c,
                           const Emit& emit) const {
    const auto term = [&](int64_t e, int64_t j) {
      return moments.at((first + j) * job_.channels + c) * harmonic(e, first + j);
    };
    A::combine(edges_, count, term, emit);
  }

  const Job& job_;
  const int64_t begin_, edges_;
  const int64_t count_;  // of harmonics
  const Numbers moments_, grad_moments_;
};

}  // namespace torchmlip::MLIP_TARGET
