// The polynomial in CUDA: a thread for each atom and channel, with its inputs in shared memory.
// It gathers the terms of one result at a time, so that every sum stays in a register.
#pragma once

#include "kernels/cuda/lanes.h"

namespace torchmlip::cuda {

template <class T, bool IsDual>
class PolynomialThread {
  using N = Scalar<T, IsDual>;

 public:
  MLIP_DEVICE PolynomialThread(const PolynomialCall<T>& call, int64_t row, int channel)
      : call_(call), terms_(call.job.terms), row_(row), channel_(channel), z_(own_numbers<N>()) {
    first_coefficient_ = call.job.species[row] * call.job.channels * terms_.term_count +
                         blocked_index(channel, terms_.term_count);
  }

  MLIP_DEVICE void run() const {
    const int inputs = terms_.input_width, outputs = terms_.output_width;
    for (int i = 0; i < inputs; ++i) z_[i] = load<IsDual>(call_.job.input, index_of(i, inputs));
    z_[inputs] = N{} + T(1);
    for (int o = 0; o < outputs; ++o) {
      z_[inputs + 1 + o] =
          N{} + (call_.grad_output ? call_.grad_output[index_of(o, outputs)] : T(1));
    }
    if (call_.output) gather(0, outputs, call_.output);
    if (call_.gradients.input) gather(outputs, inputs, call_.gradients.input);
    if (call_.gradients.coefficients) add_coefficient_gradients();
  }

 private:
  MLIP_DEVICE int64_t index_of(int component, int width) const {
    return (row_ * width + component) * call_.job.channels + channel_;
  }

  MLIP_DEVICE void gather(int first_result, int count, T* to) const {
    const GatheredTerms& table = terms_.gathered;
    for (int result = 0; result < count; ++result) {
      N total{};
      const int end = table.first_groups[first_result + result + 1];
      for (int g = table.first_groups[first_result + result]; g < end; ++g) {
        const TermGroup group = table.groups[g];
        N sum{};
        _Pragma("unroll 4") for (int t = group.begin; t < group.end; ++t) {
          const GatheredTerm term = table.terms[t];
          const N coefficient =
              load<IsDual>(call_.job.coefficients, first_coefficient_ + term.coefficient);
          sum += z_[term.first] * z_[term.second] * coefficient;
        }
        total += sum * z_[group.factor];
      }
      to[index_of(result, count)] = result_of(total);
    }
  }

  MLIP_DEVICE void add_coefficient_gradients() const {
    const GatheredTerms& table = terms_.gathered;
    T* const sums = call_.gradients.coefficients + first_coefficient_;
    for (int o = 0; o < terms_.output_width; ++o) {
      for (int g = table.first_groups[o]; g < table.first_groups[o + 1]; ++g) {
        const TermGroup group = table.groups[g];
        const N outer = z_[group.factor] * z_[terms_.input_width + 1 + o];
        _Pragma("unroll 2") for (int t = group.begin; t < group.end; ++t) {
          const GatheredTerm term = table.terms[t];
          atomicAdd(sums + term.coefficient, result_of(z_[term.first] * z_[term.second] * outer));
        }
      }
    }
  }

  const PolynomialCall<T>& call_;
  const PolynomialTerms& terms_;
  const int64_t row_;
  const int channel_;
  const LaneArray<N> z_;
  int64_t first_coefficient_;
};

template <class T, bool IsDual>
MLIP_DEVICE void polynomial(const PolynomialCall<T>& call) {
  const int64_t row = call.rows.begin + thread_in_grid() / call.job.channels;
  if (row >= call.rows.end) return;
  PolynomialThread<T, IsDual>(call, row, int(thread_in_grid() % call.job.channels)).run();
}

}  // namespace torchmlip::cuda
