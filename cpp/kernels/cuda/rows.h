// A RowProgram in CUDA. kernels/step_arguments.h has the formulas of its tasks.
#pragma once

#include "kernels/cuda/linear.h"

namespace torchmlip::cuda {

template <class T>
struct Activated {
  T value, slope;
};

template <class T>
MLIP_DEVICE Activated<T> activated(Function function, T x) {
  if (function == Function::kSilu || function == Function::kSigmoid) {
    const T sigmoid = 1 / (1 + exp(-x));
    if (function == Function::kSigmoid) return {sigmoid, sigmoid * (1 - sigmoid)};
    return {sigmoid * x, sigmoid * (1 + x * (1 - sigmoid))};
  }
  if (function == Function::kTanh) {
    const T y = 1 - 2 / (1 + exp(2 * x));
    return {y, 1 - y * y};
  }
  if (function == Function::kRelu) return {x < 0 ? T(0) : x, x > 0 ? T(1) : T(0)};
  const T y = function == Function::kSqrt ? sqrt(x) : 1 / x;
  return {y, function == Function::kSqrt ? T(0.5) / y : -y * y};
}

// The rows of one block. A team takes a row at a time.
template <class T>
class BlockRows {
 public:
  MLIP_DEVICE BlockRows(int64_t first, int count) : first_(first), count_(count) {}

  MLIP_DEVICE void run(const RowTask<T>& task) const {
    switch (task.work) {
      case RowWork::kCopy:
        return copy(task.copy);
      case RowWork::kSum:
        return sum(task.sum);
      case RowWork::kRound:
        return round(task.rounded);
      case RowWork::kMultiply:
        return multiply(task.product);
      case RowWork::kDot:
        return dot(task.product);
      case RowWork::kScale:
        return scale(task.product);
      case RowWork::kProject:
        return project(task.product);
      case RowWork::kActivate:
        return activate(task.activation);
      case RowWork::kReadOut:
        return read_out(task.readout);
      case RowWork::kDirectForces:
        return direct_forces(task.direct);
      case RowWork::kLinear:
        return multiply_rows(task.linear, first_, count_);
    }
  }

 private:
  static constexpr int kTeams = kBlockThreads / kTeam;

  static MLIP_DEVICE void write(T* to, bool add, T value) { *to = add ? *to + value : value; }

  // visit(row, column)
  template <class Visit>
  MLIP_DEVICE void for_each(int64_t width, const Visit& visit) const {
    for (int r = threadIdx.x / kTeam; r < count_; r += kTeams) {
      _Pragma("unroll 1") for (int i = threadIdx.x % kTeam; i < int(width); i += kTeam) {
        visit(first_ + r, i);
      }
    }
  }

  // One lane calls finish(row, the sum over columns of term(row, column)).
  template <class Term, class Finish>
  MLIP_DEVICE void sum_each(int64_t width, const Term& term, const Finish& finish) const {
    for (int done = 0; done < count_; done += kTeams) {
      const int r = done + threadIdx.x / kTeam;
      T total = 0;
      _Pragma("unroll 1") for (int i = threadIdx.x % kTeam; r < count_ && i < width; i += kTeam) {
        total += term(first_ + r, i);
      }
      total = sum_over_lanes<kTeam>(total);
      if (r < count_ && threadIdx.x % kTeam == 0) finish(first_ + r, total);
    }
  }

  template <class Number>
  static MLIP_DEVICE Number* row_of(const RowView<Number>& view, int64_t row) {
    return view.data + (view.index ? view.index[row] : row) * view.stride;
  }

  MLIP_DEVICE void copy(const RowCopy<T>& job) const {
    for_each(job.width, [&](int64_t row, int i) {
      const T value = job.from.data ? job.factor * row_of(job.from, row)[i] : T(0);
      T* const to = row_of(job.to, row) + i;
      job.collides ? void(atomicAdd(to, value)) : write(to, job.add, value);
    });
  }

  MLIP_DEVICE void sum(const RowSum<T>& job) const {
    for (int i = threadIdx.x; i < job.width; i += kBlockThreads) {
      double total = 0;
      for (int r = 0; r < count_; ++r) total += job.rows[(first_ + r) * job.width + i];
      atomicAdd(job.sums + i, total);
    }
  }

  MLIP_DEVICE void round(const RoundedSums<T>& job) const {
    for_each(job.width,
             [&](int64_t, int i) { write(job.to + i, job.add, T(job.sums[i] * job.factor)); });
  }

  MLIP_DEVICE void multiply(const RowProduct<T>& job) const {
    for_each(job.channels, [&](int64_t row, int c) {
      const T second = job.second[row * job.channels + c];
      int64_t i = row * job.components * job.channels + c;
      for (int k = 0; k < int(job.components); ++k, i += job.channels) {
        write(job.output + i, job.add, job.first[i] * second);
      }
    });
  }

  MLIP_DEVICE void dot(const RowProduct<T>& job) const {
    for_each(job.channels, [&](int64_t row, int c) {
      T total = 0;
      int64_t i = row * job.components * job.channels + c;
      for (int k = 0; k < int(job.components); ++k, i += job.channels) {
        total += job.first[i] * job.second[i];
      }
      write(job.output + row * job.channels + c, job.add, total);
    });
  }

  MLIP_DEVICE void scale(const RowProduct<T>& job) const {
    const int64_t width = job.components * job.channels;
    for_each(width, [&](int64_t row, int i) {
      const T factor = job.second[row * kChannelBlock + job.column];
      write(job.output + row * width + i, job.add, job.first[row * width + i] * factor);
    });
  }

  MLIP_DEVICE void project(const RowProduct<T>& job) const {
    const int64_t width = job.components * job.channels;
    sum_each(
        width,
        [&](int64_t row, int i) {
          return job.first[row * width + i] * job.second[row * width + i];
        },
        [&](int64_t row, T total) { job.output[row * kChannelBlock + job.column] += total; });
  }

  MLIP_DEVICE void activate(const Activation<T>& job) const {
    for_each(job.width, [&](int64_t row, int column) {
      const int64_t i = row * job.width + column;
      const Activated<T> unit = activated(job.function, job.input[i] + job.shift);
      write(job.output + i, job.add,
            job.gain * (job.grad_output ? unit.slope * job.grad_output[i] : unit.value));
    });
  }

  MLIP_DEVICE void read_out(const Readout<T>& job) const {
    sum_each(
        job.width,
        [&](int64_t row, int i) {
          const T x = job.hidden[row * job.width + i];
          const Activated<T> unit = activated(Function::kSilu, x);
          if (job.grad_hidden) {
            const T weight = job.energy_weights ? job.energy_weights[job.atoms[row]] : T(1);
            job.grad_hidden[row * job.width + i] =
                T(job.scale) * weight * (job.gated[i] * unit.slope + job.linear[i]);
          }
          return job.gated[i] * unit.value + job.linear[i] * x;
        },
        [&](int64_t row, T total) {
          if (job.energies) job.energies[job.atoms[row]] += job.scale * (job.offset + total);
        });
  }

  MLIP_DEVICE void direct_forces(const DirectForces<T>& job) const {
    for_each(3, [&](int64_t row, int k) {
      const int64_t atom = job.atoms[row];
      const double weight = job.scale * (job.energy_weights ? job.energy_weights[atom] : T(1));
      job.forces[3 * atom + k] = weight * job.vectors[(3 * row + k) * kChannelBlock];
    });
  }

  const int64_t first_;
  const int count_;
};

template <class T>
MLIP_DEVICE void run_rows(const RowProgram<T>& program) {
  const int64_t first = program.rows.begin + int64_t(blockIdx.x) * program.kBlockRows;
  const BlockRows<T> rows(first, int(min(program.rows.end - first, int64_t{program.kBlockRows})));
  for (int t = 0; t < program.task_count; ++t) {
    if (program.tasks[t].follows) __syncthreads();
    rows.run(program.tasks[t]);
  }
}

}  // namespace torchmlip::cuda
