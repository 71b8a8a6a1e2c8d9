// What the writers of routines share.
#pragma once

#include <atomic>
#include <list>
#include <mutex>
#include <optional>

#include "engine/codegen/compiler.h"
#include "kernels/number.h"
#include "kernels/routines.h"

namespace torchmlip::codegen {

static_assert(kRoutineArrays <= kMostArrays);

// Bodies always run on duals. Tangents that are absent are zero, and leave no trace.
using Number = MLIP_TARGET::Dual<Value>;

// A trace of one kind of routine, with indices in place of bytes.
class KindTrace : public Trace {
 public:
  KindTrace(const RoutineKind& kind, int record_fields)
      : Trace(kind.vector_bytes, kind.number_bytes, record_fields), kind(kind) {}

  Address at(RoutineArray array, int64_t index) const { return {array, index * number_bytes}; }

  Number input(int64_t index) {
    return {load(at(kInputs, index)),
            kind.has_input_tangents ? load(at(kInputTangents, index)) : Value{}};
  }
  Number weight(int64_t index) {
    return {load(at(kWeights, index)),
            kind.has_weight_tangents ? load(at(kWeightTangents, index)) : Value{}};
  }

  Value result_of(const Number& number) const {
    return kind.is_dual ? number.tangent : number.value;
  }

  const RoutineKind kind;
  int64_t channels_taken = lanes();
};

// Many threads ask at every launch, so finding a routine takes no lock.
class CachedRoutines : public Routines {
 public:
  virtual ~CachedRoutines() = default;

  Routine get(const RoutineKind& kind) const noexcept final {
    if (const Entry* known = find(kind)) return known->routine;
    const std::lock_guard lock(mutex_);
    if (const Entry* known = find(kind)) return known->routine;
    try {
      Entry& entry = entries_.emplace_back(kind, latest_.load());
      latest_ = &write(entry);
      return entry.routine;
    } catch (const std::bad_alloc&) {
      return {};
    }
  }

 protected:
  explicit CachedRoutines(int record_fields) : record_fields_(record_fields) {}
  virtual void record(KindTrace& trace) const = 0;

 private:
  struct Entry {
    Entry(const RoutineKind& kind, const Entry* previous) : kind(kind), previous(previous) {}

    const RoutineKind kind;
    const Entry* const previous;
    std::optional<CompiledTrace> code;
    Routine routine{};
  };

  const Entry* find(const RoutineKind& kind) const {
    const Entry* entry = latest_;
    while (entry && !(entry->kind == kind)) entry = entry->previous;
    return entry;
  }

  // One that cannot be written stays null, and is not tried again.
  Entry& write(Entry& entry) const {
    try {
      KindTrace trace(entry.kind, record_fields_);
      record(trace);
      void* const start = entry.code.emplace(trace).entry();
      entry.routine = {reinterpret_cast<decltype(Routine::run)>(start), trace.channels_taken};
    } catch (const std::exception&) {
    }
    return entry;
  }

  const int record_fields_;
  mutable std::mutex mutex_;
  mutable std::list<Entry> entries_;
  mutable std::atomic<const Entry*> latest_ = nullptr;
};

}  // namespace torchmlip::codegen
