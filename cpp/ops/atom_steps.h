// The steps of a frozen LEIGNN that work on each atom alone, with their gradients. The modules of
// the same names in python/torchmlip/models/leignn/layer.py are their references.
//
// Each changes a state in place, and keeps saved_numbers() for each atom. Its backward pass changes
// the gradient with respect to the new state into that by the old one.
#pragma once

#include <cmath>

#include "ops/dense.h"

namespace torchmlip {

// No step takes more scratch for an atom than this many times the channels.
inline constexpr int64_t kScratchRows = 13;

template <class T>
struct State {
  T* scalars;  // [atoms, channels]
  T* vectors;  // [atoms, 3, channels]
};

// Updates a state from one other row, which holds its scalars and then its vectors.
template <class T>
class Blend {
 public:
  Blend(OperandReader& in, const Kernels<T>& kernels, int64_t channels)
      : kernels_(kernels),
        channels_(channels),
        on_scalars_(in, kernels, 2 * channels),
        on_vectors_(in, kernels, channels, 3) {
    TORCH_CHECK(on_scalars_.outputs() == channels && on_vectors_.outputs() == channels,
                "the parts of a layer do not fit each other");
  }

  int64_t saved_numbers() const { return on_scalars_.hidden() + channels_; }

  void forward(State<T> state, const T* other, Arrays<T> saved, Arrays<T> scratch) const {
    const int64_t n = channels_, atoms = scratch.atoms;
    T *joined = scratch.take(2 * n), *change = scratch.take(n), *shifted = scratch.take(3 * n);
    for (int64_t a = 0; a < atoms; ++a) {
      for_lanes(n, [=](int64_t c) {
        joined[2 * a * n + c] = state.scalars[a * n + c];
        joined[(2 * a + 1) * n + c] = other[c];
      });
      const int64_t at = 3 * a * n;
      for_lanes(3 * n, [=](int64_t i) { shifted[at + i] = state.vectors[at + i] + other[n + i]; });
    }
    on_scalars_.forward(joined, change, saved.take(on_scalars_.hidden()), scratch);
    kernels_.silu(TwoMaps<T>::kGain, atoms * n, change, saved.take(n));
    for_lanes(atoms * n, [=](int64_t i) { state.scalars[i] += change[i]; });
    on_vectors_.forward(atoms, shifted, state.vectors, true);
  }

  // Adds to `grad_other`.
  void backward(State<T> by, double* grad_other, Arrays<T> saved, Arrays<T> scratch) const {
    const int64_t n = channels_, atoms = scratch.atoms;
    const T *inner_slopes = saved.take(on_scalars_.hidden()), *slopes = saved.take(n);
    T *joined = scratch.take(2 * n), *change = scratch.take(n), *shifted = scratch.take(3 * n);
    for_lanes(atoms * n, [=](int64_t i) { change[i] = by.scalars[i] * slopes[i]; });
    on_scalars_.backward(change, joined, inner_slopes, scratch);
    on_vectors_.backward(atoms, by.vectors, shifted);
    for (int64_t a = 0; a < atoms; ++a, joined += 2 * n, shifted += 3 * n) {
      for_lanes(n, [=](int64_t c) {
        by.scalars[a * n + c] += joined[c];
        grad_other[c] += joined[n + c];
      });
      for_lanes(3 * n, [=](int64_t i) {
        by.vectors[3 * a * n + i] += shifted[i];
        grad_other[n + i] += shifted[i];
      });
    }
  }

 private:
  const Kernels<T>& kernels_;
  const int64_t channels_;
  const TwoMaps<T> on_scalars_;
  const Dense<T> on_vectors_;
};

// Leaves the state alone, and writes the message's source rows, which lie `stride` apart.
template <class T>
class Gates {
 public:
  Gates(OperandReader& in, const Kernels<T>& kernels, int64_t channels)
      : channels_(channels), maps_(in, kernels, channels) {
    TORCH_CHECK(maps_.outputs() == 3 * channels, "the parts of a layer do not fit each other");
  }

  int64_t saved_numbers() const { return maps_.hidden() + 4 * channels_; }

  void forward(State<T> state, T* rows, int64_t stride, Arrays<T> saved, Arrays<T> scratch) const {
    const int64_t n = channels_;
    T *gates = scratch.take(3 * n), *slopes = saved.take(maps_.hidden());
    T *on_vectors = saved.take(n), *vectors = saved.take(3 * n);
    maps_.forward(state.scalars, gates, slopes, scratch);
    std::copy_n(state.vectors, scratch.atoms * 3 * n, vectors);
    for (int64_t a = 0; a < scratch.atoms; ++a, rows += stride, gates += 3 * n, vectors += 3 * n) {
      for_lanes(n, [=](int64_t c) {
        rows[c] = gates[c];
        rows[n + c] = gates[n + c];
        const T gate = on_vectors[a * n + c] = gates[2 * n + c];
        rows[2 * n + c] = gate * vectors[c];
        rows[3 * n + c] = gate * vectors[n + c];
        rows[4 * n + c] = gate * vectors[2 * n + c];
      });
    }
  }

  void backward(State<T> by, const T* grad_rows, int64_t stride, Arrays<T> saved,
                Arrays<T> scratch) const {
    const int64_t n = channels_;
    const T *slopes = saved.take(maps_.hidden()), *on_vectors = saved.take(n);
    const T* vectors = saved.take(3 * n);
    T* grad_gates = scratch.take(3 * n);
    for (int64_t a = 0; a < scratch.atoms; ++a, grad_rows += stride) {
      for_lanes(n, [=](int64_t c) {
        const int64_t i = 3 * a * n + c;
        const T x = grad_rows[2 * n + c], y = grad_rows[3 * n + c], z = grad_rows[4 * n + c];
        const T gate = on_vectors[a * n + c];
        grad_gates[i] = grad_rows[c];
        grad_gates[i + n] = grad_rows[n + c];
        grad_gates[i + 2 * n] = x * vectors[i] + y * vectors[i + n] + z * vectors[i + 2 * n];
        by.vectors[i] += x * gate;
        by.vectors[i + n] += y * gate;
        by.vectors[i + 2 * n] += z * gate;
      });
    }
    maps_.backward(grad_gates, by.scalars, slopes, scratch, true);
  }

 private:
  const int64_t channels_;
  const TwoMaps<T> maps_;
};

// The mapped vectors are V v, then perhaps U v. The gates are p, t, then perhaps q. The factors of
// p and t are in their matrices.
template <class T>
class Update {
 public:
  Update(OperandReader& in, const Kernels<T>& kernels, int64_t channels, bool is_painn, T epsilon)
      : kernels_(kernels),
        channels_(channels),
        on_vectors_(in, kernels, channels, 3),
        on_scalars_(in, kernels, 2 * channels),
        is_painn_(is_painn),
        keeps_vectors_(on_scalars_.outputs() == 3 * channels),
        epsilon_(epsilon) {
    TORCH_CHECK((keeps_vectors_ || on_scalars_.outputs() == 2 * channels) &&
                    on_vectors_.outputs() == (keeps_vectors_ || is_painn ? 2 : 1) * channels,
                "the parts of a layer do not fit each other");
  }

  int64_t saved_numbers() const {
    return 3 * on_vectors_.outputs() + 2 * channels_ + on_scalars_.outputs() + on_scalars_.hidden();
  }

  void forward(State<T> state, Arrays<T> saved, Arrays<T> scratch) const {
    const int64_t n = channels_, w = on_vectors_.outputs(), atoms = scratch.atoms;
    const Parts all = parts(saved);
    on_vectors_.forward(atoms, state.vectors, all.mapped);
    for (int64_t a = 0; a < atoms; ++a) {
      const Parts own = of_atom(all, a);
      for_lanes(n, [=, epsilon = epsilon_](int64_t c) {
        own.joined[c] = state.scalars[a * n + c];
        own.joined[n + c] = std::sqrt(dot(own.mapped + c, w, own.mapped + c, w) + epsilon);
      });
    }
    on_scalars_.forward(all.joined, all.gates, saved.take(on_scalars_.hidden()), scratch);
    for (int64_t a = 0; a < atoms; ++a) {
      const Parts own = of_atom(all, a);
      const T *gates = own.gates, *v = own.mapped, *u = v + n;
      T *scalars = state.scalars + a * n, *vectors = state.vectors + 3 * a * n;
      if (is_painn_) {
        for_lanes(
            n, [=](int64_t c) { scalars[c] += gates[c] + gates[n + c] * dot(u + c, w, v + c, w); });
      } else {
        kernels_.hyperbolic_tangent(n, own.gates + n);
        for_lanes(n, [=](int64_t c) { scalars[c] += gates[c] + gates[n + c] * scalars[c]; });
      }
      for (int k = 0; keeps_vectors_ && k < 3; ++k) {
        for_lanes(n, [=](int64_t c) { vectors[k * n + c] += gates[2 * n + c] * u[k * w + c]; });
      }
    }
  }

  void backward(State<T> by, Arrays<T> saved, Arrays<T> scratch) const {
    const int64_t n = channels_, w = on_vectors_.outputs(), atoms = scratch.atoms;
    const Parts all = parts(saved), grad_all = parts(scratch);
    for (int64_t a = 0; a < atoms; ++a) {
      pull_back_gates({by.scalars + a * n, by.vectors + 3 * a * n}, of_atom(all, a),
                      of_atom(grad_all, a));
    }
    on_scalars_.backward(grad_all.gates, grad_all.joined, saved.take(on_scalars_.hidden()),
                         scratch);
    for (int64_t a = 0; a < atoms; ++a) {
      const Parts own = of_atom(all, a), grad_own = of_atom(grad_all, a);
      for_lanes(n, [=](int64_t c) {
        by.scalars[a * n + c] += grad_own.joined[c];
        const T grad_square = grad_own.joined[n + c] / own.joined[n + c];
        grad_own.mapped[c] += grad_square * own.mapped[c];
        grad_own.mapped[w + c] += grad_square * own.mapped[w + c];
        grad_own.mapped[2 * w + c] += grad_square * own.mapped[2 * w + c];
      });
    }
    on_vectors_.backward(atoms, grad_all.mapped, by.vectors, true);
  }

 private:
  struct Parts {
    T* mapped;  // [atoms, 3, one or two rows]
    T* joined;  // [atoms, 2 rows]: the old scalars, and the norms
    T* gates;   // [atoms, two or three rows]; under the new update t has passed through tanh
  };

  Parts parts(Arrays<T>& from) const {
    return {from.take(3 * on_vectors_.outputs()), from.take(2 * channels_),
            from.take(on_scalars_.outputs())};
  }

  Parts of_atom(const Parts& all, int64_t a) const {
    return {all.mapped + 3 * a * on_vectors_.outputs(), all.joined + 2 * a * channels_,
            all.gates + a * on_scalars_.outputs()};
  }

  static T dot(const T* x, int64_t x_stride, const T* y, int64_t y_stride) {
    return x[0] * y[0] + x[x_stride] * y[y_stride] + x[2 * x_stride] * y[2 * y_stride];
  }

  // For one atom: the gradients with respect to its gates, and through them by its mapped vectors.
  void pull_back_gates(State<T> by, Parts own, Parts grad_own) const {
    const int64_t n = channels_, w = on_vectors_.outputs();
    const T *t = own.gates + n, *v = own.mapped, *u = v + n;
    T *grad_gates = grad_own.gates, *grad_v = grad_own.mapped, *grad_u = grad_v + n;
    std::fill_n(grad_v, 3 * w, T(0));
    if (is_painn_) {
      for_lanes(n, [=](int64_t c) {
        grad_gates[c] = by.scalars[c];
        grad_gates[n + c] = by.scalars[c] * dot(u + c, w, v + c, w);
      });
      for (int k = 0; k < 3; ++k) {
        for_lanes(n, [=](int64_t c) {
          grad_v[k * w + c] = by.scalars[c] * t[c] * u[k * w + c];
          grad_u[k * w + c] = by.scalars[c] * t[c] * v[k * w + c];
        });
      }
    } else {
      for_lanes(n, [=](int64_t c) {
        grad_gates[c] = by.scalars[c];
        grad_gates[n + c] = by.scalars[c] * own.joined[c] * (1 - t[c] * t[c]);
        by.scalars[c] *= 1 + t[c];
      });
    }
    if (!keeps_vectors_) return;
    for_lanes(n, [=](int64_t c) {
      const T q = own.gates[2 * n + c];
      grad_gates[2 * n + c] = dot(by.vectors + c, n, u + c, w);
      grad_u[c] += by.vectors[c] * q;
      grad_u[w + c] += by.vectors[n + c] * q;
      grad_u[2 * w + c] += by.vectors[2 * n + c] * q;
    });
  }

  const Kernels<T>& kernels_;
  const int64_t channels_;
  const Dense<T> on_vectors_;
  const TwoMaps<T> on_scalars_;
  const bool is_painn_, keeps_vectors_;
  const T epsilon_;
};

}  // namespace torchmlip
