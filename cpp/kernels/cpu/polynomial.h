// The polynomial on a CPU. A few atoms of one element go through the terms together, so each index
// and coefficient is loaded once for all of them.
#pragma once

#include "kernels/cpu/pack.h"
#include "kernels/polynomial.h"

namespace torchmlip::MLIP_TARGET {

inline constexpr int64_t kPolynomialNumberBytes = 256;
inline constexpr int kGradientAtoms = kVectorBytes == 64 ? 2 : 4;

template <class T, bool IsDual, int Size>
class PolynomialPass {
  using V = Pack<T, Size>;  // the same lane of channels for `Size` atoms
  using N = Number<V, IsDual>;
  static_assert(sizeof(N) <= kPolynomialNumberBytes);

 public:
  PolynomialPass(const Polynomial<T>& job, void* scratch)
      : job_(job),
        x_(static_cast<N*>(scratch)),
        x_gradient_(x_ + job.terms.input_width + 1),
        sums_(x_gradient_ + job.terms.input_width + 1),
        grad_slots_(sums_ + job.terms.slot_count),
        y_(grad_slots_ + job.terms.slot_count) {}

  void forward(int64_t begin, int64_t end, T* output) {
    for_each_tile(begin, end, [&](int64_t, const auto& coefficient) {
      evaluate_polynomial<N>(job_.terms, coefficient, x_, sums_, y_);
      scatter(y_, job_.terms.output_width, output);
    });
  }

  void backward(int64_t begin, int64_t end, const T* grad_outputs,
                const PolynomialGradients<T>& gradients) {
    V* grad_output = reinterpret_cast<V*>(y_);
    for_each_tile(begin, end, [&](int64_t block, const auto& coefficient) {
      for (int o = 0; o < job_.terms.output_width; ++o) {
        grad_output[o] = gather(grad_outputs, job_.terms.output_width, o);
      }
      const auto run = [&](const auto& on_term) {
        polynomial_gradient<N>(
            job_.terms, coefficient, x_, [&](int o) { return grad_output[o]; }, sums_, grad_slots_,
            x_gradient_, on_term);
      };
      if (gradients.coefficients) {
        run([to = gradients.coefficients + block](int term, const N& gradient) {
          Vector<T> sum = load(to + term * kChannelBlock);
          sum += result_of(gradient);
          store(to + term * kChannelBlock, sum);
        });
      } else {
        run([](int, const N&) {});
      }
      if (gradients.input) scatter(x_gradient_, job_.terms.input_width, gradients.input);
    });
  }

  void with_slopes(int64_t begin, int64_t end, T* output, T* slopes) {
    for_each_tile(begin, end, [&](int64_t, const auto& coefficient) {
      polynomial_gradient<N>(
          job_.terms, coefficient, x_, [](int) { return T(1); }, sums_, grad_slots_, x_gradient_,
          [](int, const N&) {});
      finish_polynomial<N>(job_.terms, x_, sums_, y_);
      scatter(y_, job_.terms.output_width, output);
      scatter(x_gradient_, job_.terms.input_width, slopes);
    });
  }

 private:
  // Loads x for each tile and calls work(index of the first coefficient, coefficient loader).
  // Channels are outermost, so that one block of coefficients stays in cache for all atoms.
  template <class Work>
  MLIP_INLINE void for_each_tile(int64_t begin, int64_t end, const Work& work) {
    const int64_t terms = job_.terms.term_count;
    x_[job_.terms.input_width] = N{} + V::of([](int) { return Vector<T>{} + T(1); });
    for (channel_ = 0; channel_ < job_.channels; channel_ += kLanes<T>) {
      for (int64_t next = begin; next < end; next += count_) {
        atoms_ = job_.order + next;
        const int64_t element = job_.species[atoms_[0]];
        count_ = 1;
        while (count_ < Size && next + count_ < end && job_.species[atoms_[count_]] == element) {
          ++count_;
        }
        load_input();
        const int64_t block = element * job_.channels * terms + blocked_index(channel_, terms);
        const auto loader = [&](auto is_dual) {
          return [from = job_.coefficients, block](int term) {
            return load<decltype(is_dual)::value>(from, block + term * kChannelBlock);
          };
        };
        if (IsDual && job_.coefficients.tangent) {
          work(block, loader(std::bool_constant<IsDual>{}));
        } else {
          work(block, loader(std::false_type{}));
        }
      }
    }
  }

  MLIP_INLINE void load_input() {
    const int width = job_.terms.input_width;
    for (int i = 0; i < width; ++i) {
      const V value = gather(job_.input.value, width, i);
      if constexpr (IsDual) {
        x_[i] = {value, job_.input.tangent ? gather(job_.input.tangent, width, i) : V{}};
      } else {
        x_[i] = value;
      }
    }
  }

  // One component of the tile from an [atoms, width, channels] array; zero for its idle places.
  MLIP_INLINE V gather(const T* from, int width, int component) const {
    return V::of([&](int a) {
      if (a >= count_) return Vector<T>{};
      return load(from + (atoms_[a] * width + component) * job_.channels + channel_);
    });
  }

  MLIP_INLINE void scatter(const N* numbers, int width, T* to) const {
    for (int a = 0; a < count_; ++a) {
      T* first = to + atoms_[a] * width * job_.channels + channel_;
      for (int i = 0; i < width; ++i) {
        store(first + i * job_.channels, result_of(numbers[i]).parts[a]);
      }
    }
  }

  const Polynomial<T> job_;
  N* const x_;
  N* const x_gradient_;
  N* const sums_;
  N* const grad_slots_;
  N* const y_;
  const int64_t* atoms_ = nullptr;  // of the current tile
  int count_ = 0;
  int64_t channel_ = 0;
};

template <class T>
int64_t polynomial_scratch_bytes(const Polynomial<T>& job, int64_t) {
  return scratch_numbers(job.terms) * kPolynomialNumberBytes;
}

// Tiles are as large as keeps a pass's numbers in the first-level cache.
template <class T, bool IsDual>
void polynomial_forward(const Polynomial<T>& job, const Launch& launch, T* output) {
  PolynomialPass<T, IsDual, IsDual ? 2 : 4>(job, launch.scratch)
      .forward(launch.begin, launch.end, output);
}

template <class T, bool IsDual>
void polynomial_backward(const Polynomial<T>& job, const Launch& launch, const T* grad_outputs,
                         const PolynomialGradients<T>& gradients) {
  constexpr int size = kGradientAtoms / (IsDual ? 2 : 1);
  PolynomialPass<T, IsDual, size>(job, launch.scratch)
      .backward(launch.begin, launch.end, grad_outputs, gradients);
}

template <class T>
void polynomial_with_slopes(const Polynomial<T>& job, const Launch& launch, T* output, T* slopes) {
  PolynomialPass<T, false, kGradientAtoms>(job, launch.scratch)
      .with_slopes(launch.begin, launch.end, output, slopes);
}

}  // namespace torchmlip::MLIP_TARGET
