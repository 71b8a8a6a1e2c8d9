// The first half of GemNet's bilinear layer: each edge's angular sums meet its radial functions.
#pragma once

#include "kernels/atom_body.h"

namespace torchmlip::MLIP_TARGET {

template <class T, class Lanes>
class AtomBody<Mixing<T>, Lanes> {
  MLIP_ATOM_TYPES;
  using Job = Mixing<T>;

 public:
  MLIP_INLINE AtomBody(const Job& job, T*, int64_t atom)
      : job_(job), begin_(job.offsets[atom]), end_(job.offsets[atom + 1]) {}

  MLIP_INLINE void forward(T* output) const {
    for (int64_t row = begin_; row < end_; ++row) {
      A::for_each(job_.channels, [&](int64_t c) {
        A::combine(
            job_.outputs, job_.functions,
            [&](int64_t j, int64_t f) { return sum(row, f, c) * weight(row, f, j); },
            [&](int64_t j, const N& mixed) { A::put(output + output_place(row, j, c), mixed); });
      });
    }
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) const {
    for (int64_t row = begin_; row < end_; ++row) {
      const auto incoming = [&](int64_t j, int64_t c) {
        return A::load(grad_outputs + output_place(row, j, c));
      };
      A::for_each(job_.channels, [&](int64_t c) {
        A::template combine<5>(
            job_.functions, job_.outputs,
            [&](int64_t f, int64_t j) { return weight(row, f, j) * incoming(j, c); },
            [&](int64_t f, const N& x) {
              A::add(gradients.of[Job::kSums] + sum_place(row, f, c), x);
            });
      });
      for (int64_t f = 0; f < job_.functions; ++f) {
        A::add_totals(gradients.of[Job::kWeights] + weight_place(row, f), job_.outputs,
                      job_.channels,
                      [&](int64_t j, int64_t c) { return sum(row, f, c) * incoming(j, c); });
      }
    }
  }

 private:
  MLIP_INLINE int64_t sum_place(int64_t row, int64_t f, int64_t c) const {
    return (row * job_.functions + f) * job_.channels + c;
  }
  MLIP_INLINE int64_t weight_place(int64_t row, int64_t f) const {
    return row * job_.weight_stride + f * job_.outputs;
  }
  MLIP_INLINE int64_t output_place(int64_t row, int64_t j, int64_t c) const {
    return (row * job_.outputs + j) * job_.channels + c;
  }
  MLIP_INLINE N sum(int64_t row, int64_t f, int64_t c) const {
    return A::load(job_.inputs[Job::kSums], sum_place(row, f, c));
  }
  MLIP_INLINE S weight(int64_t row, int64_t f, int64_t j) const {
    return A::scalar(job_.inputs[Job::kWeights], weight_place(row, f) + j);
  }

  const Job& job_;
  const int64_t begin_, end_;
};

}  // namespace torchmlip::MLIP_TARGET
