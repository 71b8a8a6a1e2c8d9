// What the steps' constructors work with: the buffers so far, the arrays, and the back end.
#pragma once

#include <algorithm>
#include <utility>

#include "engine/derivation.h"
#include "engine/step.h"

namespace torchmlip {

inline constexpr int64_t kMostWidth = 1 << 22;  // of a buffer

// Some columns of the descriptors.
struct DescriptorPart {
  int64_t first, channels;
};

template <class T>
class Assembly {
 public:
  Assembly(const Json& plan, Derivation& arrays, int64_t element_count, Backend& backend)
      : plan(plan), element_count(element_count), arrays_(arrays), backend_(backend) {}

  // The array that `fields[key]` names.
  const Array& array(const Json& fields, const char* key, const Shape& shape) {
    const std::string& name = fields[key].text();
    return *within("'" + std::string(key) + "'", [&] { return &arrays_[name].shaped(shape); });
  }

  // The same, with a first axis that has a row for each element, or one for all.
  const Array& by_element(const Json& fields, const char* key, Shape shape) {
    shape.insert(shape.begin(), kAny);
    if (array(fields, key, shape).shape[0] != 1) shape[0] = element_count;
    return array(fields, key, shape);
  }

  Array take_out(const Json& fields, const char* key) {
    return arrays_.take_out(fields[key].text());
  }

  std::string define(const std::string& name, Array array) {
    arrays_.define(name, std::move(array));
    return name;
  }

  // These make a buffer the step's next input or output, and return it.
  Buffer read(Step<T>& step, const std::string& name) {
    const auto found = std::ranges::find(buffers, name, &Buffer::name);
    require(found != buffers.end(), "no earlier step writes '", name, "'");
    step.signature.inputs.push_back({int(found - buffers.begin())});
    return *found;
  }
  Buffer read(Step<T>& step, const std::string& name, RowsFor rows) {
    const Buffer found = read(step, name);
    require(found.rows == rows, "'", name, "' has the wrong kind of rows");
    return found;
  }
  // For a step that works alike on any rows without ghosts: all must be of one kind.
  Buffer read_alike(Step<T>& step, const std::string& name) {
    const Buffer found = read(step, name);
    require(!found.rows.has_ghosts() && found.rows == buffers[step.signature.inputs[0].buffer].rows,
            "'", name, "' has the wrong kind of rows");
    step.signature.list = found.rows.list;
    return found;
  }
  int write(Step<T>& step, const std::string& name, RowsFor rows, int64_t width) {
    require(!std::ranges::count(buffers, name, &Buffer::name), "'", name, "' is written twice");
    require(width > 0 && width <= kMostWidth && width % kChannelBlock == 0, "'", name,
            "' cannot be ", width, " wide");
    buffers.push_back({name, rows, width});
    return step.signature.outputs.emplace_back(int(buffers.size()) - 1);
  }

  RowsFor list_named(const Json& name) const {
    const auto found = std::ranges::find(lists, name.text(), &ListPlan::name);
    require(found != lists.end(), "there is no list '", name.text(), "'");
    return {RowsFor::kListed, int(found - lists.begin())};
  }

  bool is_for_host() const { return backend_.is_host(); }

  // In the back end's memory, for as long as the steps live.
  template <class Record>
  const Record* upload(const std::vector<Record>& values) {
    const size_t bytes = values.size() * sizeof(Record);
    void* memory = constants.emplace_back(backend_.allocate(bytes), ReleaseTo{&backend_}).get();
    backend_.store(memory, values.data(), bytes);
    return static_cast<const Record*>(memory);
  }

  // [groups, rows, channels] as [groups, blocks, rows, kChannelBlock], padded with zeros.
  const T* upload_blocks(const double* values, int64_t groups, int64_t rows, int64_t channels) {
    std::vector<T> blocks(count_of({groups, rows, padded(channels)}));
    for (int64_t row = 0; row < groups * rows; ++row, values += channels) {
      T* first = &blocks[row / rows * rows * padded(channels) + row % rows * kChannelBlock];
      for (int64_t c = 0; c < channels; c += kChannelBlock) {
        std::copy_n(values + c, std::min<int64_t>(kChannelBlock, channels - c), first + c * rows);
      }
    }
    return upload(blocks);
  }

  // With the last axis padded.
  const T* upload_rows(const Array& array) {
    const int64_t channels = array.shape.back();
    return upload_blocks(array.values.data(), std::ssize(array.values) / channels, 1, channels);
  }

  template <class Kind, class... Arguments>
  void add(const Arguments&... arguments) {
    steps.push_back(std::make_unique<Kind>(*this, arguments...));
    steps.back()->signature.begins_stage = std::exchange(next_begins_stage, false);
  }

  const Json& plan;
  const int64_t element_count;  // in use
  std::vector<Allocation> constants;
  std::vector<Buffer> buffers;
  std::vector<ListPlan> lists;
  std::vector<std::unique_ptr<Step<T>>> steps;
  std::vector<DescriptorPart> descriptors;
  bool takes_given = false, has_cap = false, has_direct_forces = false;
  bool has_extrapolation = false;
  bool next_begins_stage = false;

 private:
  Derivation& arrays_;
  Backend& backend_;
};

// Adds the step that `fields` describe, or the few that it is computed as.
template <class T>
void add_step(Assembly<T>& assembly, const Json& fields);

}  // namespace torchmlip
