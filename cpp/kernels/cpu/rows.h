// The steps that work number by number, on a CPU. kernels/step_arguments.h has their formulas.
#pragma once

#include "kernels/cpu/activation.h"
#include "kernels/step_arguments.h"

namespace torchmlip::MLIP_TARGET {

template <class T>
MLIP_INLINE T* row_of(const RowView<T>& view, int64_t row) {
  return view.data + (view.index ? view.index[row] : row) * view.stride;
}

// to[i] = value(i), or += that, for a SIMD vector at a time. The width is a number of blocks.
template <class T, class Value>
MLIP_INLINE void write_row(T* to, int64_t width, bool add, const Value& value) {
  const auto in_blocks = [&](const auto& result) {
    for (int64_t first = 0; first < width; first += kChannelBlock) {
      MLIP_UNROLL
      for (int i = 0; i < kChannelBlock; i += kLanes<T>) store(to + first + i, result(first + i));
    }
  };
  add ? in_blocks([&](int64_t i) { return load(to + i) + value(i); }) : in_blocks(value);
}

template <class T>
void copy_rows(const RowCopy<T>& given, const Launch& launch) {
  const RowCopy<T> job = given;
  const auto is_dense = [&](const auto& view) { return !view.index && view.stride == job.width; };
  const int64_t rows = is_dense(job.from) && is_dense(job.to) ? launch.end - launch.begin : 1;
  for (int64_t row = launch.begin; row < launch.end; row += rows) {
    const T* from = row_of(job.from, row);
    write_row(row_of(job.to, row), rows * job.width, job.add,
              [&](int64_t i) { return job.factor * load(from + i); });
  }
}

template <class T>
void clear_rows(T* rows, int64_t width, const Launch& launch) {
  __builtin_memset(rows + launch.begin * width, 0, (launch.end - launch.begin) * width * sizeof(T));
}

template <class T>
void round_sums(const RoundedSums<T>& job, const Launch&) {
  for (int64_t i = 0; i < job.width; ++i) {
    job.to[i] = (job.add ? job.to[i] : T(0)) + T(job.sums[i] * job.factor);
  }
}

template <class T>
void sum_rows(const T* rows, int64_t width, const Launch& launch, double* sums) {
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    for (int64_t i = 0; i < width; ++i) sums[i] += rows[row * width + i];
  }
}

template <class T>
void multiply_rows(const RowProduct<T>& given, const Launch& launch) {
  const RowProduct<T> job = given;
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    const T* second = job.second + row * job.channels;
    for (int64_t k = row * job.components; k < (row + 1) * job.components; ++k) {
      const T* first = job.first + k * job.channels;
      write_row(job.output + k * job.channels, job.channels, job.add,
                [&](int64_t c) { return load(first + c) * load(second + c); });
    }
  }
}

template <class T>
void dot_rows(const RowProduct<T>& given, const Launch& launch) {
  const RowProduct<T> job = given;
  const int64_t width = job.components * job.channels;
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    const T *first = job.first + row * width, *second = job.second + row * width;
    write_row(job.output + row * job.channels, job.channels, job.add, [&](int64_t c) {
      Vector<T> sum{};
      for (int64_t i = c; i < width; i += job.channels) sum += load(first + i) * load(second + i);
      return sum;
    });
  }
}

template <class T>
void scale_rows(const RowProduct<T>& job, const Launch& launch) {
  const int64_t width = job.components * job.channels;
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    const T *first = job.first + row * width, factor = job.second[row * kChannelBlock + job.column];
    write_row(job.output + row * width, width, job.add,
              [&](int64_t i) { return load(first + i) * factor; });
  }
}

template <class T>
void project_rows(const RowProduct<T>& job, const Launch& launch) {
  const int64_t width = job.components * job.channels;
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    Vector<T> sum{};
    for (int64_t i = row * width; i < (row + 1) * width; i += kLanes<T>) {
      sum += load(job.first + i) * load(job.second + i);
    }
    job.output[row * kChannelBlock + job.column] += sum_lanes<T>(sum);
  }
}

template <class T>
struct Activated {
  Vector<T> value, slope;
};

template <class T>
MLIP_INLINE Activated<T> silu_of(Vector<T> x) {
  const Vector<T> sigmoid = T(1) / (T(1) + exponential<T>(-x));
  return {sigmoid * x, sigmoid * (T(1) + x * (T(1) - sigmoid))};
}

template <class T, class Apply>
MLIP_INLINE void activate_with(const Activation<T> job, const Launch& launch, const Apply& apply) {
  const int64_t first = launch.begin * job.width, count = launch.end * job.width - first;
  const auto at = [&](int64_t i) { return apply(load(job.input + first + i) + job.shift); };
  if (job.grad_output) {
    write_row(job.output + first, count, job.add, [&](int64_t i) {
      return job.gain * at(i).slope * load(job.grad_output + first + i);
    });
  } else {
    write_row(job.output + first, count, job.add,
              [&](int64_t i) { return job.gain * at(i).value; });
  }
}

// Several vectors go through the exponential side by side, since each alone would mostly wait.
template <class T>
MLIP_INLINE void apply_silu(const Activation<T> job, const Launch& launch) {
  const int64_t first = launch.begin * job.width;
  in_pieces<4>((launch.end * job.width - first) / kLanes<T>, [&](auto count, int64_t vector) {
    using V = Pack<T, count>;
    const int64_t i = first + vector * kLanes<T>;
    const V x = V::at(job.input + i) + job.shift;
    const V divisor = exponentials(x * T(-1)) + T(1);
    const V y = V::of([&](int p) { return job.gain * x.parts[p] / divisor.parts[p]; });
    job.add ? y.add_to(job.output + i) : y.write(job.output + i);
  });
}

// The value gives the sigmoid, without another exponential. Where that is 1 to rounding, a large
// value would only magnify the rounding.
template <class T>
MLIP_INLINE void pull_back_silu(const Activation<T> job, const Launch& launch) {
  const int64_t first = launch.begin * job.width;
  const T per_gain = 1 / job.gain, saturated = sizeof(T) == 4 ? 19 : 40;
  write_row(job.output + first, launch.end * job.width - first, job.add, [&](int64_t i) {
    const Vector<T> x = load(job.input + first + i) + job.shift, y = load(job.value + first + i);
    const Vector<T> scaled = x * x < T(1e-34) ? Vector<T>{} + job.gain / 2 : y / x;
    const Vector<T> slope = scaled + y * (T(1) - scaled * per_gain);
    return (x > saturated ? Vector<T>{} + job.gain : slope) * load(job.grad_output + first + i);
  });
}

template <class T>
__attribute__((flatten)) void activate(const Activation<T>& job, const Launch& launch) {
  switch (job.function) {
    case Function::kSilu:
      return job.grad_output ? pull_back_silu(job, launch) : apply_silu(job, launch);
    case Function::kTanh:
      return activate_with(job, launch, [](Vector<T> x) {
        const Vector<T> y = T(1) - T(2) / (T(1) + exponential<T>(T(2) * x));
        return Activated<T>{y, T(1) - y * y};
      });
    case Function::kSigmoid:
      return activate_with(job, launch, [](Vector<T> x) {
        const Vector<T> y = T(1) / (T(1) + exponential<T>(-x));
        return Activated<T>{y, y * (T(1) - y)};
      });
    case Function::kSqrt:
      return activate_with(job, launch, [](Vector<T> x) {
        const Vector<T> y = square_root<T>(x);
        return Activated<T>{y, T(0.5) / y};
      });
    case Function::kReciprocal:
      return activate_with(job, launch, [](Vector<T> x) {
        const Vector<T> y = T(1) / x;
        return Activated<T>{y, -y * y};
      });
    case Function::kRelu:
      return activate_with(job, launch, [](Vector<T> x) {
        const Vector<T> zero{};
        return Activated<T>{x < 0 ? zero : x, x > 0 ? zero + 1 : zero};
      });
  }
}

template <class T>
void read_out(const Readout<T>& job, const Launch& launch) {
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    const int64_t atom = job.atoms[row];
    const T weight = T(job.scale) * (job.energy_weights ? job.energy_weights[atom] : T(1));
    Vector<T> sum{};
    for (int64_t i = 0; i < job.width; i += kLanes<T>) {
      const Vector<T> x = load(job.hidden + row * job.width + i);
      const Vector<T> gated = load(job.gated + i), linear = load(job.linear + i);
      const Activated<T> unit = silu_of<T>(x);
      sum += gated * unit.value + linear * x;
      if (!job.grad_hidden) continue;
      store(job.grad_hidden + row * job.width + i, weight * (gated * unit.slope + linear));
    }
    if (job.energies) job.energies[atom] += job.scale * (job.offset + sum_lanes<T>(sum));
  }
}

template <class T>
void direct_forces(const DirectForces<T>& job, const Launch& launch) {
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    const int64_t atom = job.atoms[row];
    const double weight = job.scale * (job.energy_weights ? job.energy_weights[atom] : T(1));
    for (int k = 0; k < 3; ++k) {
      job.forces[3 * atom + k] = weight * job.vectors[(3 * row + k) * kChannelBlock];
    }
  }
}

}  // namespace torchmlip::MLIP_TARGET
